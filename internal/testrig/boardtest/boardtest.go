// Package boardtest runs the real service of nfcsec-provision in the test's own process. It needs no
// VM, no root and no other program.
//
//	b, laptop := boardtest.NewBoard(t), boardtest.NewLaptop(t, "laptop")
//	laptop.Touch(b)
//	err := laptop.PairByLabel()
//	result, err := laptop.SetUp(laptop.Settings())
//
// Each step returns once it has had its effect, so a sequence of steps needs no wait between them.
package boardtest

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/daemon/sockserver"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
	"github.com/nfcsecd/nfcsecd/socket"
)

// patience limits each step. No step waits this long unless it has failed.
const patience = 30 * time.Second

// A Daemon is a device in this process that also serves its socket.
type Daemon struct {
	*inproc.Device
	Client socket.Client

	t          testing.TB
	stopSocket func()
	part       func() // ends the device's link, if it has one
}

func newDaemon(t testing.TB, name string) *Daemon {
	d := &Daemon{Device: inproc.NewDevice(t, name), t: t, part: func() {}}
	d.Client.Path = filepath.Join(inproc.DirInMemory(t), "socket")
	d.serveSocket()
	t.Cleanup(func() { d.stopSocket() })
	return d
}

func (d *Daemon) serveSocket() {
	listener, err := unixsock.Listen("unix", d.Client.Path)
	must(d.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { sockserver.Serve(ctx, listener, d.Broker, slog.New(slog.DiscardHandler)) })
	d.stopSocket = func() {
		cancel()
		serving.Wait()
	}
}

// Part ends the device's link, and returns once both sides have seen that.
func (d *Daemon) Part() { d.part() }

// Restart ends the device's link, and replaces the daemon by one that has only the stored state.
func (d *Daemon) Restart() {
	d.Part()
	d.stopSocket()
	d.Device.Restart()
	d.serveSocket()
}

// Trusted returns the devices that the daemon has paired, and the members that it has met, by ID.
func (d *Daemon) Trusted() map[string]socket.TrustedPeer {
	list, err := d.Client.TrustedPeers(d.t.Context())
	must(d.t, err)
	byID := map[string]socket.TrustedPeer{}
	for _, peer := range list {
		byID[peer.ID] = peer
	}
	return byID
}

// A Board is a prepared Machine, on which a Daemon and the service run.
type Board struct {
	*Machine
	*Daemon
	Label setupcode.Label

	stopService func()
}

// NewBoard starts a board that has no owner.
func NewBoard(t testing.TB) *Board {
	b := &Board{Machine: NewMachine(t, inproc.DirInMemory(t)), Daemon: newDaemon(t, "board")}
	b.Label = b.Prepare(b.ID)
	b.stopService = b.Serve(b.Client)
	t.Cleanup(func() { b.stopService() })
	return b
}

// Prepare does what prepare would for the daemon with an ID, and returns the setup label.
func (m *Machine) Prepare(id string) setupcode.Label {
	label := setupcode.NewLabel(setupcode.New(), id)
	m.Write(board.StateFile, string(board.NewState(User).Encode()))
	m.Write(board.CodeFile, label.Reveal()+"\n")
	return label
}

// PowerCut ends the link, the service and the daemon, and starts the last two from what is stored.
func (b *Board) PowerCut() {
	b.Part()
	b.stopService()
	b.losePower()
	b.Restart()
	b.stopService = b.Serve(b.Client)
}

// Stored returns the service's state file.
func (m *Machine) Stored() board.State {
	raw, err := os.ReadFile(filepath.Join(m.Root, board.StateFile))
	must(m.t, err)
	state, err := board.ParseState(raw)
	must(m.t, err)
	return state
}

// await returns at the first status of which done is true.
func await(ctx context.Context, daemon socket.Client, done func(socket.Status) bool) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for status, err := range daemon.Watch(ctx) {
		if err != nil || done(status) {
			return err
		}
	}
	return context.Cause(ctx)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
