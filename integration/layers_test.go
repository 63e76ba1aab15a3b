package integration

import (
	"bytes"
	"encoding/json"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/nfcsecd/nfcsecd/"

// layers lists the product's folders from the top down, as docs/architecture.md does.
// A package may import those of its own folder, and those of lower layers.
var layers = [][]string{
	{"cmd", "examples", "packaging"},
	{"socket/sockettest", "device/mobile"},
	{"internal/apps"},
	{"device"},
	{"internal/daemon"},
	{"dbus", "systemd", "socket"},
	{"internal/node", "internal/store"},
	{"internal/exchange"},
	{"internal/session"},
	{"internal/secure"},
	{"internal/link", "internal/trust"},
	{"internal/api"},
	{"nfcsec", "nfcnl", "llcp", "dep", "internal/base"},
}

var (
	rigs       = []string{"integration", "vm", "internal/testrig", "internal/link/linktest"}
	daemonCode = []string{"device", "internal/daemon", "systemd", "internal/node", "internal/store", "internal/exchange", "internal/session", "internal/secure", "internal/link"}
	// nfcsec doctor looks at the hardware through these two.
	hardwareFacts = []string{"internal/link/controller", "internal/link/pcscd"}
)

// folderOf returns the one of folders that holds pkg, or "".
func folderOf(pkg string, folders []string) string {
	for _, folder := range folders {
		if pkg == folder || strings.HasPrefix(pkg, folder+"/") {
			return folder
		}
	}
	return ""
}

func layerOf(pkg string) int {
	return slices.IndexFunc(layers, func(folders []string) bool { return folderOf(pkg, folders) != "" })
}

// importFault says what is wrong with a package of the product importing another.
func importFault(from, to string) string {
	all := slices.Concat(layers...)
	switch {
	case folderOf(to, rigs) != "":
		return "the product imports a rig"
	case layerOf(from) < 0 || layerOf(to) < 0:
		return "a package is in no layer"
	case layerOf(to) <= layerOf(from) && folderOf(to, all) != folderOf(from, all):
		return "the import runs against the layers"
	}
	return ""
}

// listPackages returns, for each package, those of the module that the field of go list names.
func listPackages(t *testing.T, field string) map[string][]string {
	cmd := exec.Command("go", "list", "-tags=vm", "-f", `{{.ImportPath}} {{join .`+field+` " "}}`, module+"...")
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	packages := map[string][]string{}
	for line := range strings.Lines(string(out)) {
		var own []string
		for path := range strings.FieldsSeq(line) {
			if pkg, ok := strings.CutPrefix(path, module); ok {
				own = append(own, pkg)
			}
		}
		packages[own[0]] = own[1:]
	}
	return packages
}

func TestImportsFollowTheLayers(t *testing.T) {
	for _, bad := range [][2]string{{"internal/secure", "internal/session"}, {"internal/node", "internal/store"}, {"internal/secure", "internal/link/linktest"}, {"internal/new", "dep"}} {
		if importFault(bad[0], bad[1]) == "" {
			t.Errorf("the rules would let %s import %s", bad[0], bad[1])
		}
	}
	for from, imports := range listPackages(t, "Imports") {
		for _, to := range imports {
			if fault := importFault(from, to); fault != "" && folderOf(from, rigs) == "" {
				t.Errorf("%s imports %s: %s", from, to, fault)
			}
		}
	}
}

func TestCommandsReachDaemonCodeOnlyThroughTheirOwnDevice(t *testing.T) {
	const gate = "internal/apps/standalone"
	packages := listPackages(t, "Imports")
	if !slices.Contains(packages["internal/apps/cli"], gate) || !slices.Contains(packages[gate], "device") {
		t.Fatalf("the command imports %q", packages["internal/apps/cli"])
	}
	for from, imports := range packages {
		if folderOf(from, []string{"internal/apps"}) == "" || from == gate {
			continue
		}
		for _, to := range imports {
			if folderOf(to, daemonCode) != "" && folderOf(to, hardwareFacts) == "" {
				t.Errorf("%s imports %s", from, to)
			}
		}
	}
}

func TestProvisioningUsesOnlyThePublicClient(t *testing.T) {
	usesClient := false
	for from, imports := range listPackages(t, "Imports") {
		for _, to := range imports {
			if folderOf(from, []string{"internal/apps/provision"}) == "" {
				continue
			}
			if usesClient = usesClient || to == "socket"; folderOf(to, append([]string{"internal/api/control", "internal/api/line"}, daemonCode...)) != "" {
				t.Errorf("%s imports %s", from, to)
			}
		}
	}
	if !usesClient {
		t.Error("no part of it imports package socket")
	}
}

func TestArchitecturePageNamesEveryPackage(t *testing.T) {
	page, err := os.ReadFile("../docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	for pkg := range listPackages(t, "Imports") {
		if !strings.Contains(string(page), "`"+pkg+"`") {
			t.Errorf("docs/architecture.md lacks %s", pkg)
		}
	}
}

func TestInternalHasFewFolders(t *testing.T) {
	const maxFolders = 14
	entries, err := os.ReadDir("../internal")
	if err != nil || len(entries) > maxFolders {
		t.Errorf("internal has %d entries, and may have %d (%v)", len(entries), maxFolders, err)
	}
}

// A builtPackage is what go list says of one package.
type builtPackage struct {
	ImportPath, Dir, Export string
	GoFiles, Imports        []string
}

// daemonsPackages returns all that nfcsecd is built from, by import path.
func daemonsPackages(t *testing.T) map[string]builtPackage {
	cmd := exec.Command("go", "list", "-deps", "-export", "-json=ImportPath,Dir,Export,GoFiles,Imports", module+"internal/daemon")
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	packages := map[string]builtPackage{}
	for decoder := json.NewDecoder(bytes.NewReader(out)); decoder.More(); {
		var pkg builtPackage
		if err := decoder.Decode(&pkg); err != nil {
			t.Fatal(err)
		}
		packages[pkg.ImportPath] = pkg
	}
	return packages
}

func TestNodeAndTrustKnowNoOperatingSystem(t *testing.T) {
	portable := []string{module + "internal/node", module + "internal/trust"}
	system := []string{"os", "syscall", "net", "golang.org/x/sys"}
	checked := 0
	for path, pkg := range daemonsPackages(t) {
		if folderOf(path, portable) == "" {
			continue
		}
		checked++
		for _, imported := range pkg.Imports {
			if folderOf(imported, system) != "" {
				t.Errorf("%s imports %s", path, imported)
			}
		}
	}
	if checked < len(portable) {
		t.Errorf("the daemon has only %d such packages", checked)
	}
}

func TestNoTypeInTheDaemonHasTooManyMethods(t *testing.T) {
	const maxMethods = 40 // promoted ones included
	packages := daemonsPackages(t)
	files := token.NewFileSet()
	compiled := importer.ForCompiler(files, "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(packages[path].Export)
	})
	most, largest := 0, ""
	for path, pkg := range packages {
		if !strings.HasPrefix(path, module) {
			continue
		}
		for name, count := range countMethods(t, files, compiled, pkg) {
			if count > maxMethods {
				t.Errorf("%s has %d methods, and may have %d", name, count, maxMethods)
			}
			if count > most {
				most, largest = count, name
			}
		}
	}
	if most == 0 {
		t.Fatal("no method was found")
	}
	t.Logf("the largest type is %s, with %d methods", largest, most)
}

// countMethods returns the number of methods of each type in a package. It reads the source, since
// a compiled package lacks its private types.
func countMethods(t *testing.T, files *token.FileSet, imports types.Importer, pkg builtPackage) map[string]int {
	var sources []*ast.File
	for _, name := range pkg.GoFiles {
		source, err := parser.ParseFile(files, filepath.Join(pkg.Dir, name), nil, 0)
		if err != nil {
			t.Fatal(err)
		}
		sources = append(sources, source)
	}
	config := types.Config{Importer: imports, IgnoreFuncBodies: true}
	checked, err := config.Check(pkg.ImportPath, files, sources, nil)
	if err != nil {
		t.Fatal(err)
	}
	counts := map[string]int{}
	for _, name := range checked.Scope().Names() {
		named, isType := checked.Scope().Lookup(name).(*types.TypeName)
		if !isType {
			continue
		}
		receiver := named.Type()
		if !types.IsInterface(receiver) {
			receiver = types.NewPointer(receiver)
		}
		counts[checked.Name()+"."+name] = types.NewMethodSet(receiver).Len()
	}
	return counts
}
