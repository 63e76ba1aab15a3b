package kernel

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

func TestTapStates(t *testing.T) {
	peer := func(b *fakeMachine) { b.field = nfcnl.ProtocolNFCDEP }
	for name, c := range map[string]struct {
		prepare func(*fakeMachine)
		states  []tapState
		err     error
	}{
		"no power":  {func(b *fakeMachine) { b.failures["on"] = []error{syscall.EIO} }, []tapState{preparing}, syscall.EIO},
		"no peer":   {func(*fakeMachine) {}, []tapState{preparing, polling}, errNoEvent},
		"tag":       {func(b *fakeMachine) { b.field = nfcnl.ProtocolMIFARE }, []tapState{preparing, polling, choosing}, link.ErrTag},
		"initiator": {peer, []tapState{preparing, polling, choosing, activating, servingLLCP}, nil},
		"pn533":     {func(b *fakeMachine) { peer(b); b.driver = "pn533_usb" }, []tapState{preparing, polling, choosing, activating, servingLLCP}, nil},
		"target": {func(b *fakeMachine) {
			time.AfterFunc(time.Second, func() {
				b.locked(func() { peer(b); b.emit(nfcnl.Event{Kind: nfcnl.LinkUp, Mode: nfcnl.ModeTarget}) })
			})
		}, []tapState{preparing, polling, servingLLCP}, nil},
		"two targets": {func(b *fakeMachine) { peer(b); b.role = link.Target }, []tapState{preparing, polling, choosing}, errWrongRole},
		"no LLCP":     {func(b *fakeMachine) { peer(b); b.failures["up"] = []error{syscall.EINVAL} }, []tapState{preparing, polling, choosing, activating}, link.ErrNoLLCP},
		"native":      {func(b *fakeMachine) { peer(b); b.native = true }, []tapState{preparing, polling, choosing, servingNative}, dep.ErrNoRawFrames},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := idleFakeMachine(t)
				c.prepare(b)
				tap := &tap{adapter: &adapter{
					controller: b.identify(nfcnl.Device{Name: "nfc0", Protocols: declared}), role: b.role, native: b.native,
					host: link.Host{Server: instantServer{}, Registry: b, Watchdog: b}, kernel: b,
				}}
				tap.poller = newPoller(tap.adapter, b)
				defer tap.close()
				var states []tapState
				var err error
				for state := preparing; err == nil && state != over; {
					states = append(states, state)
					state, err = tap.step(t.Context(), state)
				}
				if !slices.Equal(states, c.states) || !errors.Is(err, c.err) {
					t.Errorf("it went through %v and ended with %v", states, err)
				}
			})
		})
	}
}

// instantServer is done with a link at once.
type instantServer struct{}

func (instantServer) Serve(context.Context, link.Link) error { return nil }
