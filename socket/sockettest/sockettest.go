//go:build linux

// Package sockettest gives a test two devices that it can hold together and part. Each is one of
// package device that also serves a socket, so no program, right or hardware is needed.
//
//	p := sockettest.NewPair(t)
//	p.Touch()
//	go serve(p.B)
//	conn, err := p.A.Connect(t.Context(), "notes")
//
// [Pair.Pair] or [Pair.JoinFleet] makes the two trust each other, and [Pair.Slow] makes the link as
// slow as a real one.
package sockettest

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/device"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/daemon/embedded"
	"github.com/nfcsecd/nfcsecd/internal/daemon/engine"
	"github.com/nfcsecd/nfcsecd/internal/daemon/sockserver"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/sim"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/socket"
)

const adapter = "sim0"

// A Pair is two devices, which call themselves "a" and "b". Its methods are safe for concurrent use.
type Pair struct {
	A, B socket.Client

	t       testing.TB
	dir     string
	devices [2]*side

	mu    sync.Mutex
	speed sim.Speed
	part  func() // nil while the devices are apart
}

// A side is a device, with the engine on which a test can put a link and a socket.
type side struct {
	*engine.Engine
	device *device.Device
}

// NewPair starts two devices that are apart and not paired, and closes them when t ends. Outside a
// test, t may be nil; the caller must then call Close, and a failure is a panic.
func NewPair(t testing.TB) *Pair {
	p := &Pair{t: t}
	dir, err := os.MkdirTemp("", "nfcsec") //nolint:usetesting // A test's own folder is too long for a socket's path.
	p.must(err)
	if p.dir = dir; t != nil {
		t.Cleanup(p.Close)
	}
	p.A.Path, p.B.Path = dir+"/a.sock", dir+"/b.sock"
	p.devices[0] = p.start("a", p.A.Path)
	p.devices[1] = p.start("b", p.B.Path)
	return p
}

func (p *Pair) must(err error) {
	switch {
	case err == nil:
	case p.t == nil:
		panic(fmt.Errorf("sockettest: %w", err))
	default:
		p.t.Fatal("sockettest:", err)
	}
}

func (p *Pair) start(name, path string) *side {
	d, err := device.Open(device.Config{StateDir: p.dir + "/" + name, Name: name})
	p.must(err)
	s := &side{(*embedded.Device)(d).Engine(), d}
	listener, err := unixsock.Listen("unix", path)
	p.must(err)
	s.Broker.Adapters.Report(link.Status{Adapter: adapter, State: link.Polling})
	s.GoFront(func(ctx context.Context) { sockserver.Serve(ctx, listener, s.Broker, slog.New(slog.DiscardHandler)) })
	return s
}

// Touch holds the devices together, with A as the initiator, and returns once both have seen that.
// Channels that were waiting go on.
func (p *Pair) Touch() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.touchLocked()
}

func (p *Pair) touchLocked() {
	if p.part != nil && p.devices[0].isLinked() {
		return
	}
	p.partLocked() // A reset may have ended the link.
	ends, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_SEQPACKET|syscall.SOCK_CLOEXEC, 0)
	p.must(err)
	var conns []*net.UnixConn
	var links sync.WaitGroup
	for i, d := range p.devices {
		conn, err := unixsock.FromFile(os.NewFile(uintptr(ends[i]), "air"))
		p.must(err)
		conns = append(conns, conn)
		speed := p.speed
		links.Go(func() {
			d.Broker.Adapters.Report(link.Status{Adapter: adapter, State: link.Linked})
			defer d.Broker.Adapters.Report(link.Status{Adapter: adapter, State: link.Polling})
			_ = sim.Serve(context.Background(), d, conn, link.Info{Adapter: adapter, Initiator: i == 0}, speed) // It ends when they part.
		})
	}
	p.part = func() { _, _ = conns[0].Close(), conns[1].Close(); links.Wait() }
	for _, d := range p.devices {
		p.must(d.awaitLink())
	}
}

func (d *side) isLinked() bool {
	status, _ := d.Broker.Status()
	return slices.ContainsFunc(status.Peers, func(p report.Peer) bool { return p.State == report.Linked })
}

func (d *side) awaitLink() error {
	const patience = 30 * time.Second
	for giveUp := time.After(patience); ; {
		_, changed := d.Broker.Status()
		if d.isLinked() {
			return nil
		}
		select {
		case <-changed:
		case <-giveUp:
			return fmt.Errorf("the devices did not link within %v", patience)
		}
	}
}

// Part takes the devices apart, and returns once both have seen that. Channels wait 30 s for the
// next Touch.
func (p *Pair) Part() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.partLocked()
}

func (p *Pair) partLocked() {
	if p.part != nil {
		p.part()
		p.part = nil
	}
}

// Pair makes each device trust the other for all services, under the labels "a" and "b".
func (p *Pair) Pair() {
	for i, label := range []string{"b", "a"} {
		_, err := p.devices[i].device.Client().Trust(context.Background(), p.id(1-i), socket.Terms{Label: label, Allow: string(allow.All)})
		p.must(err)
	}
}

func (p *Pair) id(i int) string {
	id, err := p.devices[i].device.Client().ID(context.Background())
	p.must(err)
	return id
}

// JoinFleet puts both devices in a new fleet, as "a" and "b" with all services, and returns the
// fingerprint of its key. The certificates last for the given time, or with zero for ever.
func (p *Pair) JoinFleet(valid time.Duration) (owner string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, key, err := ed25519.GenerateKey(nil)
	p.must(err)
	signer, err := ssh.NewSignerFromKey(key)
	p.must(err)
	terms := cert.Terms{Allow: allow.All, Signed: time.Now()}
	if valid != 0 {
		terms.Expires = terms.Signed.Add(valid)
	}
	wasTouching := p.part != nil
	p.partLocked() // The next greeting announces the certificates, so a request waits for them.
	for i, name := range []string{"a", "b"} {
		terms.ID, terms.Name = p.id(i), name
		certificate, err := cert.Sign(terms, signer)
		p.must(err)
		p.must(p.devices[i].device.Client().JoinFleet(context.Background(), certificate.String(), false))
	}
	if wasTouching {
		p.touchLocked()
	}
	return ssh.FingerprintSHA256(signer.PublicKey())
}

// Slow gives the link 10 kB/s and a delay of 25 ms each way, from now on.
func (p *Pair) Slow() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.speed = (sim.Speed{Rate: 10_000, Delay: 25 * time.Millisecond}); p.part != nil {
		p.partLocked()
		p.touchLocked()
	}
}

// Close stops both devices. Calling it again does nothing.
func (p *Pair) Close() {
	p.Part()
	for _, d := range p.devices {
		if d != nil {
			_ = d.Stop()         // Nothing is left for Close to wait for.
			_ = d.device.Close() // The folder is about to go, so its state does not matter.
		}
	}
	os.RemoveAll(p.dir)
}
