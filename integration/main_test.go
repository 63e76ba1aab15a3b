// Package integration tests the programs as users run them: over the sim
// transport on the host and, with the build tag vm, on real kernels.
package integration

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/apps/cli"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision"
	"github.com/nfcsecd/nfcsecd/internal/daemon"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/socket"
)

// patience limits each test. Nothing waits this long unless it has failed.
const patience = 5 * time.Minute

// TestMain puts this binary on PATH as the two programs, so that they too run
// under the race detector.
func TestMain(m *testing.M) {
	os.Setenv("GORACE", "halt_on_error=1 atexit_sleep_ms=0")
	if os.Getenv("NFCSEC_UNDER_TEST") == "" { // The programs run this function too.
		os.Setenv("NFCSEC_UNDER_TEST", "1")
		os.Setenv("PCSCLITE_CSOCK_NAME", "/nonexistent") // Leave the machine's own pcscd alone.
	}
	testscript.Main(withDefaultSignals{m}, map[string]func(){
		"nfcsecd":          func() { os.Exit(daemon.Main()) },
		"nfcsec-provision": func() { os.Exit(provision.Main()) },
		"nfcsec":           func() { os.Exit(cli.Main()) },

		"bus-load-client": busLoadClient,
	})
}

// withDefaultSignals runs the tests so that the programs which they start ignore no signal.
// Under nohup, or in a script's background, those would inherit an ignored SIGHUP or SIGINT.
// A signal that this process catches is not inherited.
type withDefaultSignals struct{ m *testing.M }

func (w withDefaultSignals) Run() int {
	for _, s := range []os.Signal{syscall.SIGHUP, syscall.SIGINT} {
		if signal.Ignored(s) {
			signal.Notify(make(chan os.Signal, 1), s)
		}
	}
	state, err := os.MkdirTemp("", "nfcsec-state")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(state)
	os.Setenv("XDG_STATE_HOME", state) // Leave the user's own tickets alone.
	return w.m.Run()
}

// A world is two daemons that touch, and the test that runs them.
type world struct {
	testing.TB
	ctx  context.Context
	dir  string
	a, b *testrig.Device
	bin  map[string]string // by a device's name, the folder of its programs if they are not today's
	env  []string          // for the daemons that start from now on

	cut   func()         // ends the current link; the next comes by itself
	field *testrig.Field // on the sim transport only
}

// A maker starts a world in which both daemons have the given flags.
type maker func(t *testing.T, args ...string) *world

func newWorld(t testing.TB) *world {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.Context()), patience)
	t.Cleanup(cancel)
	// A socket's path is too short for t.TempDir, which holds the test's name.
	dir, err := os.MkdirTemp("", "nfcsec") //nolint:usetesting
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return &world{TB: t, ctx: ctx, dir: dir}
}

// overSim is the maker that needs no kernel. a is the initiator.
func overSim(t *testing.T, args ...string) *world { return overSimWith(t, args, args) }

func overSimWith(t *testing.T, argsA, argsB []string) *world {
	return newWorld(t).linkOverSim(argsA, argsB)
}

func (w *world) linkOverSim(argsA, argsB []string) *world {
	var err error
	w.field, err = testrig.NewField(w.path("air"), w.path("b.air"))
	w.must(err)
	w.Cleanup(w.field.Close)
	w.cut = w.field.Cut
	w.b = w.simTarget("b", argsB...)
	w.a = w.start("a", slices.Concat([]string{"--role", "initiator", "--transport", "sim:" + w.path("air")}, argsA)...)
	return w
}

func (w *world) simTarget(name string, args ...string) *testrig.Device {
	return w.start(name, slices.Concat([]string{"--role", "target", "--transport", "sim:" + w.path(name+".air")}, args)...)
}

func (w *world) path(name string) string { return filepath.Join(w.dir, name) }

func (w *world) start(name string, args ...string) *testrig.Device {
	w.Helper()
	d := testrig.NewDevice(w.dir, name, append([]string{"--verbose"}, args...)...) // Otherwise not all of a stranger's taps are logged.
	d.Bin, d.Env = w.bin[name], w.env
	w.Cleanup(func() {
		if err := d.Stop(); err != nil {
			w.Error(err)
		}
		if w.Failed() {
			log := d.Log()
			w.Logf("log of %s:\n%s", name, log[max(0, len(log)-6000):])
		}
	})
	w.must(d.Start(w.ctx))
	return d
}

func (w *world) await(d *testrig.Device, done func(report.Status) bool) report.Status {
	w.Helper()
	status, err := d.Await(w.ctx, done)
	w.must(err)
	return status
}

// open makes a channel, and returns its end on from and its end on to.
func (w *world) open(from, to *testrig.Device, name string) (client, server *socket.Conn) {
	w.Helper()
	client, server, err := testrig.Open(w.ctx, from.Client(), to.Client(), name)
	w.must(err)
	w.Cleanup(func() { _, _ = client.Abort(), server.Abort() })
	return client, server
}

// exchange moves n checked bytes each way on a new channel.
func (w *world) exchange(from, to *testrig.Device, name string, n int) {
	w.Helper()
	client, server := w.open(from, to, name)
	w.must(testrig.Both(client, server, uint64(n), n))
}

// secret has both daemons agree one, and returns a's view.
func (w *world) secret(name string) ([]byte, socket.Peer, error) {
	theirs := testrig.Background(func() error { _, _, err := w.b.Client().Secret(w.ctx, name); return err })
	secret, peer, err := w.a.Client().Secret(w.ctx, name)
	return secret, peer, errors.Join(err, theirs())
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) is(got, want error) {
	w.Helper()
	if !errors.Is(got, want) || errors.Is(got, testrig.ErrCorrupt) {
		w.Fatalf("got error %v, want %v", got, want)
	}
}

// refused requires err to be the daemon's ERR with the given code.
func (w *world) refused(err error, code string) {
	w.Helper()
	if e, ok := errors.AsType[*socket.Error](err); !ok || e.Code != code {
		w.Fatalf("got error %v, want code %s", err, code)
	}
}
