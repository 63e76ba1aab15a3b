package kernel

import (
	"cmp"
	"context"
	"io/fs"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/controller"
	"github.com/nfcsecd/nfcsecd/llcp"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// A fakeMachine is a fake machine with one adapter, and the host above the manager.
type fakeMachine struct {
	t *testing.T

	mu        sync.Mutex
	calls     []string
	failures  map[string][]error // for the next calls of each name
	plugged   bool
	native    bool
	driver    string // of the adapter's parent device; empty if it has none
	modalias  string // of that device
	role      link.Role
	masks     [][2]nfcnl.Protocols // of each poll: as initiator, and as target
	powered   bool
	hasCard   bool          // a socket has activated a card
	linkFlag  bool          // as on HCI, a link is left over that only a powered adapter can end
	stopTime  time.Duration // how long the driver takes to stop a poll
	polling   bool
	jammed    bool // the driver sends no commands
	fresh     bool // it has found no target yet
	transfers uint64
	miu       int             // as announced
	field     nfcnl.Protocols // of what is in the field
	uid       []byte          // of what is in the field
	cardSays  []byte          // of a card in the field, to every command
	asleep    time.Duration
	subs      map[*fakeSubscription]bool
	status    link.Status

	targetStopped time.Time       // when a poll as target was stopped, if none has started since
	gaps          []time.Duration // from each such stop to the next start
}

func idleFakeMachine(t *testing.T) *fakeMachine {
	return &fakeMachine{t: t, plugged: true, driver: "port100", role: link.Initiator, miu: llcp.MaxMIU, failures: map[string][]error{}, subs: map[*fakeSubscription]bool{}}
}

// newFakeMachine returns a machine on which a manager runs.
func newFakeMachine(t *testing.T, prepare func(*fakeMachine)) *fakeMachine {
	b := idleFakeMachine(t)
	prepare(b)
	m := NewManager(nil, b.native, slog.New(slog.DiscardHandler))
	m.system = b
	var running sync.WaitGroup
	running.Go(func() { m.Run(t.Context(), link.Host{Server: b, Registry: b, Watchdog: b}) })
	t.Cleanup(running.Wait)
	synctest.Wait()
	return b
}

// after makes a change, lets time pass, and returns the calls made meanwhile.
func (b *fakeMachine) after(d time.Duration, change func()) string {
	b.mu.Lock()
	if change != nil {
		b.calls = nil
		change()
	}
	b.mu.Unlock()
	time.Sleep(d)
	synctest.Wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Join(b.calls, " ")
}

func (b *fakeMachine) call(name string) (err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.calls = append(b.calls, name)
	if next := b.failures[name]; len(next) > 0 {
		err, b.failures[name] = next[0], next[1:]
	}
	return err
}

// emit needs the lock.
func (b *fakeMachine) emit(e nfcnl.Event) {
	for sub := range b.subs {
		sub.events <- e
	}
}

// answer is a call that, if it succeeds, is followed by an event.
func (b *fakeMachine) answer(name string, e nfcnl.Event) error {
	err := b.call(name)
	b.mu.Lock()
	defer b.mu.Unlock()
	if err == nil && b.field != 0 {
		b.emit(e)
	}
	return err
}

func (b *fakeMachine) dial() (kernel, error)                   { return b, nil }
func (b *fakeMachine) blocked(string) error                    { return nil }
func (b *fakeMachine) uevents(context.Context) <-chan struct{} { return nil }
func (b *fakeMachine) slept() time.Duration                    { b.mu.Lock(); defer b.mu.Unlock(); return b.asleep }

const declared = nfcnl.ProtocolNFCDEP | nfcnl.ProtocolMIFARE | nfcnl.ProtocolFeliCa

func (b *fakeMachine) identify(d nfcnl.Device) controller.Controller {
	root := fstest.MapFS{"sys/class/nfc/nfc0/uevent": {}}
	if b.driver != "" {
		root["sys/class/nfc/nfc0/device/driver"] = &fstest.MapFile{Data: []byte(b.driver), Mode: fs.ModeSymlink}
		root["sys/class/nfc/nfc0/device/modalias"] = &fstest.MapFile{Data: []byte(b.modalias)}
	}
	return controller.Identify(root, d)
}

func (b *fakeMachine) usbTransfers(string) transferCounter { return b }
func (*fakeMachine) close()                                {}

func (b *fakeMachine) read() (count uint64, known bool) {
	b.locked(func() { count = b.transfers })
	return count, true
}

func (b *fakeMachine) Devices() ([]nfcnl.Device, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.plugged {
		return nil, nil
	}
	return []nfcnl.Device{{Name: "nfc0", Protocols: declared}}, nil
}

func (b *fakeMachine) Targets(uint32) ([]nfcnl.Target, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.fresh {
		return nil, nil
	}
	return []nfcnl.Target{{Protocols: b.field, NFCID1: b.uid}}, nil
}

func (b *fakeMachine) PowerOff(uint32) error { return b.call("off") }
func (b *fakeMachine) Close() error          { return nil }

func (b *fakeMachine) locked(change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
}

func (b *fakeMachine) PowerOn(uint32) error {
	b.locked(func() { b.powered = true })
	return b.call("on")
}

func (b *fakeMachine) LinkDown(uint32) error {
	b.locked(func() { b.linkFlag = b.linkFlag && !b.powered })
	return nil
}

func (b *fakeMachine) Params(uint32) (p nfcnl.Params, _ error) {
	b.locked(func() { p.MIU = b.miu })
	return p, nil
}

func (b *fakeMachine) SetParams(_ uint32, p nfcnl.Params) (err error) {
	b.locked(func() {
		if b.miu = cmp.Or(p.MIU, b.miu); b.linkFlag {
			err = nfcnl.ErrBusy
		}
	})
	return err
}

func (b *fakeMachine) StopPoll(uint32) error {
	wait, stopped := b.stop()
	if !stopped {
		return nfcnl.ErrAlready
	}
	time.Sleep(wait)
	return nil
}

// stop ends any poll, and returns how long that takes.
func (b *fakeMachine) stop() (wait time.Duration, stopped bool) {
	b.locked(func() {
		wait, stopped, b.polling = b.stopTime, b.polling, false
		if stopped && b.masks[len(b.masks)-1][0] == 0 {
			b.targetStopped = time.Now()
		}
	})
	return wait, stopped
}

func (b *fakeMachine) StartPoll(_ uint32, initiator, target nfcnl.Protocols) error {
	b.locked(func() { b.masks, b.polling = append(b.masks, [2]nfcnl.Protocols{initiator, target}), true })
	b.locked(func() {
		if !b.jammed {
			b.transfers += transfersPerCommand
		}
		if !b.targetStopped.IsZero() {
			b.gaps, b.targetStopped = append(b.gaps, time.Since(b.targetStopped)), time.Time{}
		}
	})
	if initiator == 0 && b.uid != nil { // A card does not poll.
		return b.call("listen")
	}
	return b.answer("poll", nfcnl.Event{Kind: nfcnl.TargetsFound})
}

func (b *fakeMachine) ReplacePoll(dev uint32, initiator, target nfcnl.Protocols) error {
	_ = b.call("replace")
	b.stop()
	b.locked(func() { b.transfers += transfersPerAbort })
	return b.StartPoll(dev, initiator, target)
}

func (b *fakeMachine) LinkUp(_, _ uint32) error {
	return b.answer("up", nfcnl.Event{Kind: nfcnl.LinkUp, Mode: nfcnl.ModeInitiator})
}

func (b *fakeMachine) Lookup(uint32, ...string) error {
	return b.answer("lookup", nfcnl.Event{Kind: nfcnl.LookupResult, Services: []nfcnl.Service{{Name: link.ServiceName, SAP: 16}}})
}

func (b *fakeMachine) dialRaw(_, _ uint32) (rawConn, error) { return nil, dep.ErrNoRawFrames }

func (b *fakeMachine) Report(s link.Status) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.status.State = s.State; s.Err != nil {
		b.status.Err = s.Err
	}
}

func (b *fakeMachine) Forget(string)               { b.Report(link.Status{State: link.Absent}) }
func (b *fakeMachine) Alive(string, time.Duration) {}

func (b *fakeMachine) Settings(string) (link.AdapterSettings, <-chan struct{}) {
	return link.AdapterSettings{Role: b.role}, nil
}

func (b *fakeMachine) Serve(ctx context.Context, l link.Link) error {
	_ = b.call("serve")
	defer context.AfterFunc(ctx, l.Interrupt)()
	_, err := l.ReadPDU()
	return cmp.Or(context.Cause(ctx), err)
}

// overflow stands for lost events.
const overflow nfcnl.EventKind = 0xff

type fakeSubscription struct {
	fakeMachine *fakeMachine
	events      chan nfcnl.Event
}

func (b *fakeMachine) subscribe() (subscription, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	sub := &fakeSubscription{b, make(chan nfcnl.Event, 100)}
	b.subs[sub] = true
	return sub, nil
}

func (s *fakeSubscription) Next(ctx context.Context) (nfcnl.Event, error) {
	select {
	case e := <-s.events:
		if e.Kind == overflow {
			return nfcnl.Event{}, nfcnl.ErrOverflow
		}
		return e, nil
	case <-ctx.Done():
		return nfcnl.Event{}, ctx.Err()
	}
}

func (s *fakeSubscription) Close() error {
	s.fakeMachine.mu.Lock()
	defer s.fakeMachine.mu.Unlock()
	delete(s.fakeMachine.subs, s)
	return nil
}

// A silentConn stays open, as on drivers that do not close it with the link.
type silentConn struct {
	pipe net.Conn // on which nothing is sent
}

func (b *fakeMachine) bind(uint32, string) (packetConn, error) {
	conn, _ := net.Pipe()
	return silentConn{conn}, nil
}

func (c silentConn) ReadFrom(buf []byte) (int, llcp.SAP, error) {
	n, err := c.pipe.Read(buf)
	return n, 0, err
}

func (silentConn) WriteTo([]byte, llcp.SAP) error      { return nil }
func (silentConn) LocalSAP() (llcp.SAP, bool)          { return 16, true }
func (silentConn) RemoteMIU() (int, error)             { return 128, nil }
func (silentConn) Drain(context.Context) error         { return nil }
func (silentConn) SetWriteDeadline(time.Time) error    { return nil }
func (c silentConn) SetReadDeadline(t time.Time) error { return c.pipe.SetReadDeadline(t) }
func (c silentConn) Close() error                      { return c.pipe.Close() }
