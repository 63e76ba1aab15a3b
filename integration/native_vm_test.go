//go:build vm

package integration

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/daemon/monitor"
	"github.com/nfcsecd/nfcsecd/internal/daemon/sockserver"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/deplink"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

func TestVMNative(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		r := plugReaders(t, emu.RCS380)
		for suite, length := range secretLengths {
			for name, rate := range map[string]dep.Rate{"106A": dep.Rate106A, "424F": dep.Rate424F} {
				t.Run(suite+" "+name, func(t *testing.T) {
					n := startNative(t, r, rate, "--suite", suite)
					n.serveSessions()
					n.exchange(n.a, n.b, "there", 8000)
					testSecrets(n.world, length, "key")
					n.checkFrames()
				})
			}
			t.Run(suite+" plain", func(t *testing.T) { testNativePlain(startNative(t, r, dep.Rate212F, "--suite", suite, "--plain")) })
		}
		t.Run("Linux target", testLinuxTargetIsNoPeer)
	})
}

// A nativeWorld has a daemon on a reader, and this process as the target.
type nativeWorld struct {
	*world
	air    *readers
	rate   dep.Rate
	suites []nfcsec.Suite
	state  *store.State
	tasks  sync.WaitGroup

	mu     sync.Mutex
	frames [][]byte // of NFC-DEP, from CMD0 on
}

func startNative(t *testing.T, r *readers, rate dep.Rate, args ...string) *nativeWorld {
	n := &nativeWorld{world: newWorld(t), air: r, rate: rate}
	var err error
	n.state, err = store.Load(n.path("b"))
	n.must(err)
	n.suites = []nfcsec.Suite{stack.Noise(n.state), sec01.New()}
	ctx, cancel := context.WithCancel(n.ctx)
	n.ctx = ctx
	t.Cleanup(func() { cancel(); n.tasks.Wait(); n.state.Close() })
	r.SetFilter(func(frame []byte, _ bool) emu.Fate {
		n.mu.Lock()
		defer n.mu.Unlock()
		if command := emu.Command(frame); len(command) > 2 {
			n.frames = append(n.frames, bytes.Clone(command))
		}
		return emu.Arrives
	})
	n.a = n.start("a", append([]string{"--transport", "native", "--adapter", r.plugged[0].Name}, args...)...)
	return n
}

// eachLink calls serve for one link after another.
func (n *nativeWorld) eachLink(serve func(*dep.Target, dep.Message)) {
	n.tasks.Go(func() {
		for n.ctx.Err() == nil {
			if target, first, err := dep.Accept(n.air.Target(n.ctx, 1, n.rate), dep.TargetConfig{Params: dep.Params{Secure: true}}); err == nil {
				serve(target, first)
			}
		}
	})
}

// serveSessions makes the daemon's upper layers the target, as device b.
func (n *nativeWorld) serveSessions() {
	n.b = testrig.NewDevice(n.dir, "b")
	listener, err := unixsock.Listen("unix", n.b.Socket)
	n.must(err)
	log := slog.New(slog.DiscardHandler)
	b := stack.New(stack.Config{Log: log, Monitor: new(monitor.Hub), State: n.state}, stack.Settings{Suites: n.suites, Settings: broker.Settings{Resume: time.Minute}})
	n.tasks.Go(func() { sockserver.Serve(n.ctx, listener, b.Broker, log) })
	n.eachLink(func(target *dep.Target, m dep.Message) {
		conn := deplink.AsTarget("dep", target, m, func() {}) // The test's context ends its frames.
		_ = deplink.Serve(n.ctx, conn, func(l link.Link, _ link.Framing) error { return b.Serve(n.ctx, l) })
	})
}

// checkFrames reads the capture by Annex B, without package dep.
func (n *nativeWorld) checkFrames() {
	n.mu.Lock()
	defer n.mu.Unlock()
	var chains [2][]byte // by direction
	seen := map[string]bool{}
	for _, f := range n.frames {
		chain := &chains[f[0]&1]
		switch pfb := f[2]; {
		case f[1] == 0x00:
			chains = [2][]byte{}
			seen["SECi"] = f[15]&0x80 != 0 && bytes.HasPrefix(f[16:], []byte("Ffm")) && (n.rate == dep.Rate106A || bytes.HasPrefix(f[2:], emu.NFCID2[:]))
		case f[1] == 0x01:
			seen["SECt"] = f[16]&0x80 != 0
		case pfb>>5 != 0b001:
			if len(f) > 3 {
				n.Errorf("data crossed outside a Protected PDU: %x", f)
			}
		case pfb&0x10 != 0:
			*chain, seen["chain"] = append(*chain, f[3:]...), true
		default:
			// A second PDU in the chain would make the first too long for its type or its MAC.
			pdu, err := nfcsec.ParsePDU(append(*chain, f[3:]...))
			if err != nil || pdu.Type == nfcsec.TypeError {
				n.Errorf("a chain holds %v, %v", pdu, err)
			}
			*chain, seen[pdu.Service.String()+" "+pdu.Type.String()] = nil, true
		}
	}
	for _, want := range []string{"SECi", "SECt", "chain", "SCH ACT_REQ", "SCH VFY_RES", "SCH ENC", "SSE VFY_RES", "SSE TMN"} {
		if !seen[want] {
			n.Errorf("the capture has no %s, only %v", want, seen)
		}
	}
}

// testNativePlain has a target that knows only the standard: it echoes data, and
// passes its turn with an empty Information PDU.
func testNativePlain(n *nativeWorld) {
	secrets := make(chan []byte, 10)
	n.eachLink(func(target *dep.Target, m dep.Message) {
		entity, err := nfcsec.NewEntity(nfcsec.Config{Suites: n.suites, LocalID: target.Local().NFCID3, PeerID: target.Peer().NFCID3})
		for err == nil {
			var out nfcsec.Output
			if m.Protected {
				out = entity.Receive(m.Data)
			}
			if out.Confirm == nfcsec.Established && out.Service == nfcsec.SSE {
				secrets <- entity.RetrieveSecret().Data
			}
			if data := entity.RetrieveData().Data; len(data) > 0 {
				out = entity.SendData(data)
			}
			m, err = target.Exchange(dep.Message{Protected: out.PDU != nil, Data: out.PDU})
		}
	})
	conn, err := n.a.Client().Connect(n.ctx, "plain")
	n.must(err)
	defer conn.Close()
	for seed := range uint64(2) {
		data := testrig.Pattern(seed, 3000)
		_, err = conn.Write(data)
		n.must(errors.Join(err, testrig.Expect(io.LimitReader(conn, 3000), data)))
		if secret, _, err := n.a.Client().Secret(n.ctx, "key"); err != nil || !bytes.Equal(secret, <-secrets) {
			n.Fatalf("the secret is %x, %v", secret, err)
		}
	}
}

func testLinuxTargetIsNoPeer(t *testing.T) {
	w := newWorld(t)
	w.b = w.start("b", "--adapter", "nfc1", "--role", "target")
	w.a = w.start("a", "--adapter", "nfc0", "--transport", "native")
	monitor := w.run(w.a, "nfcsec", "monitor")
	w.await(w.a, func(s report.Status) bool {
		return slices.ContainsFunc(s.Adapters, func(a report.Adapter) bool { return strings.Contains(a.Error, "not an NFC-SEC peer") })
	})
	w.must(w.a.Stop())
	if shown, _, _ := monitor.wait(); strings.Contains(shown, "SCH") {
		t.Errorf("it was sent a PDU:\n%s", shown)
	}
	w.a.Args = []string{"--adapter", "nfc0"}
	w.must(w.a.Start(w.ctx))
	w.exchange(w.a, w.b, "afterwards", 1000)
}
