//go:build vm

package dep_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/vmtest"
	"github.com/nfcsecd/nfcsecd/llcp"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const service = "urn:nfc:sn:echo"

// general has LLCP's magic number and version, a link timeout of 2.5 s, and the largest MIU.
var general = []byte("Ffm\x01\x01\x11\x04\x01\xfa\x02\x02\x07\xff")

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// kernelPair is nfcsim's two adapters, of which nfc1 is the target.
type kernelPair struct {
	*testing.T
	ctx    context.Context
	client *nfcnl.Client
	events *nfcnl.Subscription
}

func (p kernelPair) await(kinds ...nfcnl.EventKind) nfcnl.EventKind {
	p.Helper()
	for {
		e, err := p.events.Next(p.ctx)
		if must(p.T, err); e.Device == 0 && slices.Contains(kinds, e.Kind) {
			return e.Kind
		}
	}
}

// carriesLLCP brings up one of the kernel's own links. Now and then nfcsim starts
// one dead.
func (p kernelPair) carriesLLCP() bool {
	defer func() { _, _ = p.client.LinkDown(0), p.client.LinkDown(1) }()
	must(p.T, p.client.LinkUp(0, p.find().Index))
	p.await(nfcnl.LinkUp)
	return p.client.Lookup(0, service) == nil && p.await(nfcnl.LookupResult, nfcnl.LinkDown) == nfcnl.LookupResult
}

func (p kernelPair) find() nfcnl.Target {
	must(p.T, errors.Join(p.client.StartPoll(1, 0, nfcnl.ProtocolNFCDEP), p.client.StartPoll(0, nfcnl.ProtocolNFCDEP, 0)))
	p.await(nfcnl.TargetsFound)
	targets, err := p.client.Targets(0)
	must(p.T, err)
	return targets[0]
}

func TestVMKernelTarget(t *testing.T) {
	vmtest.Run(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
		defer cancel()
		client, err := nfcnl.Dial()
		must(t, err)
		events, err := client.Subscribe()
		must(t, errors.Join(err, client.PowerOn(0), client.PowerOn(1)))
		p := kernelPair{t, ctx, client, events}
		// The kernel picks the technology at random.
		for seen := map[dep.Rate]bool{}; len(seen) < 2; {
			seen[p.echoThroughLLCP()] = true
		}
		for try := 1; !p.carriesLLCP(); try++ {
			if try == 3 {
				t.Fatal("the adapters no longer work")
			}
		}
	})
}

// echoThroughLLCP trades a datagram of several frames with a socket on the target.
func (p kernelPair) echoThroughLLCP() dep.Rate {
	t := p.T
	socket, err := llcp.ListenPacket(1, service)
	must(t, err)
	defer socket.Close()
	target, config := p.find(), dep.InitiatorConfig{Params: dep.Params{Secure: true, General: general, FrameLimit: 128}}
	if target.SensFRes != nil {
		config.Rate = dep.Rate212F
		copy(config.NFCID3[:], target.SensFRes[1:9])
	}
	raw, err := dep.DialRaw(0, target.Index)
	must(t, err)
	initiator, err := dep.Activate(raw, config)
	must(t, err)
	if initiator.Peer().Secure || !bytes.HasPrefix(initiator.Peer().General, []byte("Ffm")) {
		t.Errorf("the kernel's ATR_RES says %+v", initiator.Peer())
	}
	// ask sends an LLCP frame, and then SYMM until the answer is something else.
	ask := func(frame []byte) []byte {
		for symm := []byte{0, 0}; ; frame = symm {
			answer, err := initiator.Exchange(dep.Message{Data: frame})
			must(t, errors.Join(err, p.ctx.Err()))
			if !bytes.Equal(answer.Data, symm) {
				return answer.Data
			}
		}
	}
	found := ask(slices.Concat([]byte{0x06, 0x41, 0x08, byte(1 + len(service)), 1}, []byte(service)))
	must(t, initiator.Attention())
	go func() {
		buf := make([]byte, llcp.MaxMIU)
		if n, from, err := socket.ReadFrom(buf); err == nil {
			_ = socket.WriteTo(buf[:n], from)
		}
	}()
	const ui, ourSAP = 0xc0, 32
	data := testrig.Pattern(1, 700)
	if got := ask(append([]byte{found[len(found)-1] << 2, ui | ourSAP}, data...)); !bytes.Equal(got[2:], data) {
		t.Errorf("%d bytes came back", len(got))
	}
	must(t, errors.Join(raw.Close(), p.client.LinkDown(1)))
	return config.Rate
}
