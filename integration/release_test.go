package integration

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

// releases are the commits whose programs, stored state and peers must keep working, oldest
// first. testdata/release holds what was recorded from them.
var releases = []string{firstRelease, secondRelease, fleetRelease}

const (
	firstRelease  = "a3c966a"
	secondRelease = "34a5f1d"
	fleetRelease  = "62b9fdf" // the first with fleets, lists, pair keys, tickets and provisioning
)

var record = flag.Bool("record", false, "rewrite testdata/release from the releases in git history")

func eachRelease(t *testing.T, test func(t *testing.T, release string)) {
	for _, release := range releases {
		t.Run(release, func(t *testing.T) { test(t, release) })
	}
}

var building sync.Mutex

// releaseTree returns a folder with a release's source, and its programs in bin.
// It is empty if this copy of the project lacks the history.
func releaseTree(release string) (string, error) {
	building.Lock()
	defer building.Unlock()
	if exec.Command("git", "cat-file", "-e", release+"^{commit}").Run() != nil {
		return "", nil //nolint:nilerr // No history is not a failure.
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "nfcsecd", "release-"+release)
	const build = `[ ! -d "$1" ] || exit 0
		mkdir -p "$1.$$"
		git -C .. archive "$2" | tar -x -C "$1.$$"
		CGO_ENABLED=0 go build -C "$1.$$" -buildvcs=false -o bin/ ./cmd/...
		mv -T "$1.$$" "$1"`
	if out, err := exec.Command("bash", "-eo", "pipefail", "-c", build, "-", dir, release).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build release %s: %w\n%s", release, err, out)
	}
	return dir, nil
}

func requireRelease(t *testing.T, release string) string {
	t.Helper()
	testrig.Needs(t, "git history")
	dir, err := releaseTree(release)
	if err != nil {
		t.Fatal(err)
	}
	if dir == "" && os.Getenv("CI") != "" {
		t.Fatalf("git history lacks the release %s; run git fetch --unshallow", release)
	}
	if dir == "" {
		t.Skipf("git history lacks %s, so only the tests on its recordings run", release)
	}
	return dir
}

// recorded returns the lines of a file in testdata/release. With -record it first
// fills the file with what take gets from the release.
func recorded(t *testing.T, release, name string, take func(releaseDir string) []string) []string {
	t.Helper()
	path := filepath.Join("testdata/release", release, name)
	if *record {
		text := strings.Join(take(requireRelease(t, release)), "\n") + "\n"
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	text, err := os.ReadFile(path)
	if err != nil || len(text) < 100 {
		t.Fatalf("%s has %d bytes, %v", path, len(text), err)
	}
	return strings.Split(strings.TrimSpace(string(text)), "\n")
}

// withRelease returns the maker in which the named device, a or b, is the release.
func withRelease(t *testing.T, release, name string) maker {
	bin := filepath.Join(requireRelease(t, release), "bin")
	return func(t *testing.T, args ...string) *world {
		w := newWorld(t)
		w.bin = map[string]string{name: bin}
		return w.linkOverSim(args, args)
	}
}

func TestReleaseAsPeer(t *testing.T) { eachRelease(t, testReleaseAsPeer) }

func testReleaseAsPeer(t *testing.T, release string) {
	t.Run("another adapter", func(t *testing.T) { testChannelKeepsItsAdapter(t, release) })
	for role, name := range map[string]string{"initiator": "a", "target": "b"} {
		t.Run(role, func(t *testing.T) {
			start := withRelease(t, release, name)
			testSuites(t, start, 100_000)
			for suite := range secretLengths {
				t.Run(suite+" resume", func(t *testing.T) { testWobble(start(t, "--suite", suite), 5, 3000) })
			}
			t.Run("write then close", func(t *testing.T) { testWriteThenClose(start(t)) })
			t.Run("files", func(t *testing.T) { testFilesBothWays(start(t)) })
			if release == firstRelease {
				t.Run("what it lacks", func(t *testing.T) { testNewFeaturesAreExplained(start(t)) })
			} else {
				t.Run("setup code", func(t *testing.T) { testCodeWithRelease(start(t)) })
			}
			if release == firstRelease || release == secondRelease {
				t.Run("meet", func(t *testing.T) {
					w := start(t)
					w.run(map[string]*testrig.Device{"a": w.b, "b": w.a}[name], "nfcsec", "meet", "x").fails("older, and cannot meet")
				})
				t.Run("post-quantum required", func(t *testing.T) { testReleaseIsRefused(t, release, name) })
			}
			t.Run("pairing", func(t *testing.T) { testPairingIsStored(start(t)) })
		})
	}
}

// testChannelKeepsItsAdapter moves the release from one of today's adapters to another. It
// cannot be told to wait for the first, so that channel must break, and the new link must work.
func testChannelKeepsItsAdapter(t *testing.T, release string) {
	w := newWorld(t)
	w.bin = map[string]string{"a": filepath.Join(requireRelease(t, release), "bin")}
	w.linkOverSim(nil, []string{"--transport", "sim:" + w.path("other.air")})
	onFirst := w.b.Client()
	onFirst.Adapter = "sim0"
	_, server, err := testrig.Open(w.ctx, onFirst, w.a.Client(), "pinned")
	w.must(err)
	w.field.MoveTo(w.path("other.air"))
	w.is(testrig.Expect(server, nil), syscall.ECONNRESET)
	w.exchange(w.b, w.a, "free", 1000)
}

func testFilesBothWays(w *world) {
	content := testrig.Pattern(1, 20_000)
	w.must(os.WriteFile(w.path("file"), content, 0o600))
	w.writeFile("small", "second", 0o600)
	w.writeFile("alone", "it follows its header at once", 0o600)
	for _, ends := range [][2]*testrig.Device{{w.a, w.b}, {w.b, w.a}} {
		from, to, dir := ends[0], ends[1], "from-"+ends[0].Name
		w.must(os.Mkdir(w.path(dir), 0o700))
		receive := w.run(to, "nfcsec", "receive", dir)
		w.await(to, testrig.Offers("files"))
		w.run(from, "nfcsec", "send", "file", "small").succeeds()
		receive.succeeds()
		receive = w.run(to, "nfcsec", "receive", dir)
		w.await(to, testrig.Offers("files"))
		w.run(from, "nfcsec", "send", "alone").succeeds()
		receive.succeeds()
		w.launch(w.shell("cmp small " + dir + "/small; cmp alone " + dir + "/alone")).succeeds()
		if got, err := os.ReadFile(w.path(dir + "/file")); !slices.Equal(got, content) {
			w.Errorf("%s stored %d bytes, %v", to.Name, len(got), err)
		}
	}
}

func testNewFeaturesAreExplained(w *world) {
	today, old := w.a, w.b
	if today.Bin != "" {
		today, old = old, today
	}
	w.must(os.Mkdir(w.path("folder"), 0o700))
	receive := w.run(old, "nfcsec", "receive", "folder")
	w.run(today, "nfcsec", "send", "--timeout", "0", "folder").fails("older nfcsec, which cannot receive folders")
	receive.fails("needs a newer nfcsec")
	w.pairByCode(today, w.setupCode()).tells("its nfcsecd is older, and has no setup codes")
}

// testCodeWithRelease has today's daemon in a fleet, of which the release must notice nothing.
func testCodeWithRelease(w *world) {
	today, old, code := w.a, w.b, w.setupCode()
	if today.Bin != "" {
		today, old = old, today
	}
	w.run(today, "nfcsec", "fleet", "join", testrig.NewOwner(1).Sign(today.ID, "today", allow.All, 0).String()).succeeds()
	w.cut()
	theirs := w.pairByCode(old, code)
	w.pairByCode(today, code, "--allow", "none").succeeds()
	theirs.succeeds()
	picky := today.Client()
	picky.Paired = true
	_, _, err := testrig.Open(w.ctx, old.Client(), picky, "private")
	w.refused(err, "not-paired")
}

// testPairingIsStored pairs the two, and then runs today's daemon on both stores.
func testPairingIsStored(w *world) {
	a, b := w.startPairing()
	a.say("y\n")
	b.say("y\n")
	if w.a.Bin != w.b.Bin && !strings.Contains(w.a.Bin+w.b.Bin, fleetRelease) {
		map[bool]*program{true: a, false: b}[w.a.Bin == ""].tells("does not confirm that it has stored this device")
	}
	b.succeeds()
	a.succeeds()
	for _, d := range []*testrig.Device{w.a, w.b} {
		id := d.ID
		w.must(d.Stop())
		d.Bin = ""
		if w.must(d.Start(w.ctx)); d.ID != id {
			w.Errorf("%s has a new identity", d.Name)
		}
	}
	from, to := w.a.Client(), w.b.Client()
	from.Peer, to.Peer = "b", "a"
	client, server, err := testrig.Open(w.ctx, from, to, "private")
	w.must(err)
	w.must(testrig.Both(client, server, 1, 100))
}

// The release's command stands for every program written against its socket.
func TestReleasesCommandOnTodaysDaemon(t *testing.T) {
	eachRelease(t, func(t *testing.T, release string) {
		bin := filepath.Join(requireRelease(t, release), "bin")
		w := overSim(t)
		w.a.Bin, w.b.Bin = bin, bin
		testFilesBothWays(w)
		testPairingIsStored(w)
	})
}

func TestReleasesStoredStateOpens(t *testing.T) {
	w := newWorld(t)
	w.must(os.Mkdir(w.path("d"), 0o700))
	var stored string
	for _, name := range []string{"identity.json", "peers.json"} {
		content, err := os.ReadFile("../internal/store/testdata/v1/" + name)
		w.must(err)
		w.must(os.WriteFile(w.path("d/"+name), content, 0o600))
		stored += string(content)
	}
	d := w.simTarget("d")
	shown := d.ID + w.run(d, "nfcsec", "peers", "--json").succeeds()
	values := regexp.MustCompile(`"(?:id|label|since)": "(.*)"`).FindAllStringSubmatch(stored, -1)
	if len(values) < 4 {
		t.Fatalf("the fixtures have only %q", values)
	}
	for _, value := range values {
		if !strings.Contains(shown, value[1]) {
			t.Errorf("%s was lost", value[0])
		}
	}
}
