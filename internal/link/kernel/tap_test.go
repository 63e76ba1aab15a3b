package kernel

import (
	"context"
	"errors"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

func TestTapSteps(t *testing.T) {
	peer := func(b *fakeMachine) { b.field = nfcnl.ProtocolNFCDEP }
	for name, c := range map[string]struct {
		prepare func(*fakeMachine)
		calls   string
		err     error
	}{
		"no power":  {func(b *fakeMachine) { b.failures["on"] = []error{syscall.EIO} }, "on", syscall.EIO},
		"no peer":   {func(*fakeMachine) {}, "on poll", errNoEvent},
		"tag":       {func(b *fakeMachine) { b.field = nfcnl.ProtocolMIFARE }, "on poll", link.ErrTag},
		"initiator": {peer, "on poll up lookup", nil},
		"pn533":     {func(b *fakeMachine) { peer(b); b.driver = "pn533_usb" }, "on poll up lookup", nil},
		"target": {func(b *fakeMachine) {
			time.AfterFunc(time.Second, func() {
				b.locked(func() { peer(b); b.emit(nfcnl.Event{Kind: nfcnl.LinkUp, Mode: nfcnl.ModeTarget}) })
			})
		}, "on poll lookup", nil},
		"two targets": {func(b *fakeMachine) { peer(b); b.role = link.Target }, "on poll", errWrongRole},
		"no LLCP":     {func(b *fakeMachine) { peer(b); b.failures["up"] = []error{syscall.EINVAL} }, "on poll up", link.ErrNoLLCP},
		"native":      {func(b *fakeMachine) { peer(b); b.native = true }, "on poll", dep.ErrNoRawFrames},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := idleFakeMachine(t)
				c.prepare(b)
				a := &adapter{
					controller: b.identify(nfcnl.Device{Name: "nfc0", Protocols: declared}), role: b.role, native: b.native,
					host: link.Host{Server: instantServer{}, Registry: b, Watchdog: b}, kernel: b,
				}
				a.poller = newPoller(a, b)
				err := a.tap(t.Context())
				if calls := b.after(0, nil); calls != c.calls || !errors.Is(err, c.err) || len(b.subs) > 0 {
					t.Errorf("it made the calls %q, ended with %v, and left %d subscriptions", calls, err, len(b.subs))
				}
			})
		})
	}
}

// instantServer is done with a link at once.
type instantServer struct{}

func (instantServer) Serve(context.Context, link.Link) error { return nil }
