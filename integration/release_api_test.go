package integration

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// requireAll requires today's build to have every line that was recorded from a release.
func requireAll(t *testing.T, name string, take func(releaseDir string) []string, today []string) {
	eachRelease(t, func(t *testing.T, release string) {
		for _, line := range recorded(t, release, name, take) {
			if !slices.Contains(today, line) {
				t.Errorf("the release had, and today's build lacks: %s", line)
			}
		}
	})
}

func output(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr = dir, os.Stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	return string(out)
}

func TestReleasesGoAPIIsKept(t *testing.T) {
	list := func(dir string) []string { return exportedAPI(t, dir) }
	requireAll(t, "api.txt", list, list(".."))
}

// exportedAPI returns a line for each thing that a program can use in the public
// packages below dir.
func exportedAPI(t *testing.T, dir string) (lines []string) {
	public := []string{"./dep", "./llcp", "./nfcnl", "./nfcsec", "./nfcsec/noise", "./nfcsec/sec01", "./socket", "./vm"}
	for _, later := range []string{"./socket/sockettest", "./device", "./device/mobile"} {
		if _, err := os.Stat(filepath.Join(dir, later)); err == nil {
			public = append(public, later)
		}
	}
	exportFiles := map[string]string{}
	for line := range strings.Lines(output(t, dir, "go", append([]string{"list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}, public...)...)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exportFiles[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exportFiles[path]) })
	for _, path := range public {
		pkg, err := compiled.Import(module + path[2:])
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				for _, fact := range describe(pkg.Scope().Lookup(name)) {
					lines = append(lines, pkg.Name()+"."+name+" "+fact)
				}
			}
		}
	}
	return lines
}

func describe(object types.Object) (facts []string) {
	t := object.Type()
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("const %s = %s", typeText(t), object.Val().ExactString())}
	case *types.Var, *types.Func:
		return []string{typeText(t)}
	}
	switch under := t.Underlying().(type) {
	case *types.Interface: // One line for all, since a new method breaks implementers.
		for m := range under.Methods() {
			facts = append(facts, m.Name()+" "+typeText(m.Type()))
		}
		return []string{"interface {" + strings.Join(facts, "; ") + "}"}
	case *types.Struct:
		facts = append(facts, "struct")
		for field := range under.Fields() {
			if field.Exported() {
				facts = append(facts, "field "+field.Name()+" "+typeText(field.Type()))
			}
		}
	default:
		facts = append(facts, "type "+typeText(under))
	}
	if types.Comparable(t) {
		facts = append(facts, "comparable")
	}
	for _, receiver := range []types.Type{t, types.NewPointer(t)} {
		for m := range types.NewMethodSet(receiver).Methods() {
			if m.Obj().Exported() {
				facts = append(facts, fmt.Sprintf("method (%s) %s %s", typeText(receiver), m.Obj().Name(), typeText(m.Type())))
			}
		}
	}
	return facts
}

// typeText leaves out the names of parameters, which may change.
func typeText(t types.Type) string {
	if f, ok := t.(*types.Signature); ok {
		unnamed := func(list *types.Tuple) *types.Tuple {
			var vars []*types.Var
			for v := range list.Variables() {
				vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
			}
			return types.NewTuple(vars...)
		}
		t = types.NewSignatureType(nil, nil, nil, unnamed(f.Params()), unnamed(f.Results()), f.Variadic())
	}
	return types.TypeString(t, (*types.Package).Name)
}

var (
	commandInHelp = regexp.MustCompile(`(?m)^  ([a-z][a-z-]+)  `)
	flagInHelp    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)`)
)

// flagsOf returns a line for each flag of a command, and of every command below it.
func flagsOf(t *testing.T, bin string, words ...string) (lines []string) {
	help := output(t, "", filepath.Join(bin, words[0]), slices.Concat(words[1:], []string{"--help"})...)
	for _, flag := range flagInHelp.FindAllStringSubmatch(help, -1) {
		lines = append(lines, strings.TrimSpace(strings.Join(slices.Concat(words, []string{flag[2], flag[1]}), " ")))
	}
	for _, command := range commandInHelp.FindAllStringSubmatch(help, -1) {
		lines = append(lines, flagsOf(t, bin, slices.Concat(words, command[1:])...)...)
	}
	return lines
}

func TestReleasesFlagsAreKept(t *testing.T) {
	ofRelease := func(dir string) (lines []string) {
		programs, err := os.ReadDir(dir + "/bin")
		if err != nil {
			t.Fatal(err)
		}
		for _, program := range programs {
			lines = append(lines, flagsOf(t, dir+"/bin", program.Name())...)
		}
		return lines
	}
	today := slices.Concat(flagsOf(t, "", "nfcsec"), flagsOf(t, "", "nfcsec-provision"), flagsOf(t, "", "nfcsecd"))
	requireAll(t, "flags.txt", ofRelease, today)
}

// nfcsecd --check prints every key of the config file, and the table reserve, which is no flag.
func TestReleasesConfigKeysAreKept(t *testing.T) {
	check := func(bin, content string) []string {
		w := newWorld(t)
		w.writeFile("config", content, 0o600)
		printed := output(t, w.dir, filepath.Join(bin, "nfcsecd"), "--config", "config", "--check")
		return strings.Split(strings.TrimSpace(printed), "\n")
	}
	ofRelease := func(dir string) []string {
		return check(dir+"/bin", "name = 'sensor'\nresume = '5s'\n[reserve]\nconsole = ['root', '@root']")
	}
	eachRelease(t, func(t *testing.T, release string) {
		lines := recorded(t, release, "config.toml", ofRelease)
		today := check("", strings.Join(lines, "\n"))
		for _, line := range lines {
			if !slices.Contains(today, line) {
				t.Errorf("today's daemon does not read back %s", line)
			}
		}
	})
}

// TestBusReferenceMatchesIntrospection ties today's page to today's daemon.
func TestReleasesBusMembersAreKept(t *testing.T) {
	list := func(dir string) (lines []string) {
		for iface, members := range documentedBusMembers(t, dir) {
			for _, member := range members {
				lines = append(lines, iface+" "+member)
			}
		}
		return slices.Sorted(slices.Values(lines))
	}
	requireAll(t, "dbus.txt", list, list(".."))
}
