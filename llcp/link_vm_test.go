//go:build vm

package llcp

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/testrig/vmtest"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	service = "urn:nfc:xsn:nfcsec.org:test"

	// patience limits each case.
	patience = time.Minute

	// instant is a deadline that is meant to pass.
	instant = 30 * time.Millisecond
)

func TestVMSockets(t *testing.T) {
	vmtest.Run(t, func(t *testing.T) {
		defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
		t.Run("packet", testPacketConn)
		t.Run("stream", testConn)
		t.Run("sniffer", testSniffer) // last, since it unplugs the adapters
		if strings.Contains(vmtest.KernelLog(t), "Could not allocate PDU") {
			t.Error("a send buffer was full")
		}
	})
}

// pair is nfcsim's two adapters: nfc0 as initiator and nfc1 as target.
type pair struct {
	t      *testing.T
	ctx    context.Context
	client *nfcnl.Client
	events *nfcnl.Subscription
	target uint32
}

// newPair returns idle adapters that announce params, with no link yet.
func newPair(t *testing.T, params nfcnl.Params) *pair {
	t.Helper()
	vmtest.DropFrames(t, "nfc0", 0)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	client, err := nfcnl.Dial()
	must(t, err)
	t.Cleanup(func() { client.Close() })
	events, err := client.Subscribe()
	must(t, err)
	t.Cleanup(func() { events.Close() })
	for dev := range uint32(2) {
		_ = client.PowerOff(dev) // It may be off already.
		defaults := nfcnl.Params{LinkTimeout: 1500 * time.Millisecond, ReceiveWindow: 15, MIU: MaxMIU}
		must(t, errors.Join(client.PowerOn(dev), client.SetParams(dev, defaults), client.SetParams(dev, params)))
	}
	p := &pair{t: t, ctx: ctx, client: client, events: events}
	t.Cleanup(p.linkDown)
	return p
}

// linkUp calls bind and brings up a link that carries frames. Now and then
// nfcsim's first frame is lost, which closes the sockets, so it tries again.
func (p *pair) linkUp(bind func()) {
	p.t.Helper()
	for range 3 {
		bind()
		p.activate()
		if p.client.Lookup(0, "urn:nfc:sn:probe") == nil && p.await(0, nfcnl.LookupResult, nfcnl.LinkDown).Kind == nfcnl.LookupResult {
			return
		}
		p.linkDown()
	}
	p.t.Fatal("three links in a row carried nothing")
}

func (p *pair) activate() {
	p.t.Helper()
	must(p.t, errors.Join(p.client.StartPoll(1, 0, nfcnl.ProtocolNFCDEP), p.client.StartPoll(0, nfcnl.ProtocolNFCDEP, 0)))
	p.await(0, nfcnl.TargetsFound)
	targets, err := p.client.Targets(0)
	must(p.t, err)
	must(p.t, p.client.LinkUp(0, targets[0].Index))
	p.target = p.await(0, nfcnl.LinkUp).Target
}

func (p *pair) linkDown() {
	p.t.Helper()
	for dev := range uint32(2) {
		if err := p.client.LinkDown(dev); !errors.Is(err, nfcnl.ErrAlready) && !errors.Is(err, nfcnl.ErrNoDevice) {
			must(p.t, err)
		}
	}
}

// stall stops all traffic. The kernel takes seconds to notice.
func (p *pair) stall() {
	p.t.Helper()
	vmtest.DropFrames(p.t, "nfc0", 255)
}

func (p *pair) await(dev uint32, kinds ...nfcnl.EventKind) nfcnl.Event {
	p.t.Helper()
	for {
		e, err := p.events.Next(p.ctx)
		must(p.t, err)
		if slices.Contains(kinds, e.Kind) && e.Device == dev {
			return e
		}
	}
}

// lookup asks through dev for a SAP of its peer. As frames keep their order,
// all that dev sent before has arrived when it returns.
func (p *pair) lookup(dev uint32, name string) SAP {
	p.t.Helper()
	must(p.t, p.client.Lookup(dev, name))
	return SAP(p.await(dev, nfcnl.LookupResult).Services[0].SAP)
}

// shrinkReceiveBuffer leaves room for a few frames only.
func shrinkReceiveBuffer(t *testing.T, s *socket) {
	t.Helper()
	must(t, s.control(func(d descriptor) error {
		if size, err := unix.GetsockoptInt(int(d), unix.SOL_SOCKET, unix.SO_RCVBUF); size != receiveBuffer {
			t.Errorf("the receive buffer was %d bytes (%v), want %d", size, err, receiveBuffer)
		}
		return d.setBuffer(unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, 0)
	}))
}

// background runs op, and returns a function that waits for its result.
func background(op func() error) func() error {
	done := make(chan error, 1)
	go func() { done <- op() }()
	return func() error { return <-done }
}

func soon(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), instant)
	t.Cleanup(cancel)
	return ctx
}

func noise(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(rand.Uint32())
	}
	return b
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func is(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("got error %v, want %v", got, want)
	}
}
