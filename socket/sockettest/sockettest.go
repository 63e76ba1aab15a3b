//go:build linux

// Package sockettest gives a test two devices that it can hold together and part. Each is a whole
// nfcsecd in the test's own process, so no program, right or hardware is needed.
//
//	p := sockettest.NewPair(t)
//	p.Touch()
//	go serve(p.B)
//	conn, err := p.A.Connect(t.Context(), "notes")
//
// [Pair.Pair] makes the two trust each other, and [Pair.Slow] makes the link as slow as a real one.
package sockettest

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/daemon/monitor"
	"github.com/nfcsecd/nfcsecd/internal/daemon/sockserver"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/sim"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/socket"
)

const (
	adapter = "sim0"
	resume  = 30 * time.Second
)

// A Pair is two devices, which call themselves "a" and "b". Its methods are safe for concurrent use.
type Pair struct {
	A, B socket.Client

	t       testing.TB
	dir     string
	devices [2]*device

	mu    sync.Mutex
	speed sim.Speed
	part  func() // nil while the devices are apart
}

type device struct {
	*stack.Stack
	state *store.State
	stop  func()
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

func (p *Pair) start(name, path string) *device {
	stored, err := store.Load(p.dir + "/" + name)
	p.must(err)
	listener, err := unixsock.Listen("unix", path)
	p.must(err)
	log := slog.New(slog.DiscardHandler)
	s := stack.New(
		stack.Config{State: stored, Transports: []string{"sim"}, Log: log, Monitor: new(monitor.Hub)},
		stack.Settings{Settings: broker.Settings{Label: name, Role: link.Auto, Resume: resume}, Suites: []nfcsec.Suite{stack.Noise(stored)}},
	)
	s.Broker.Adapters.Report(link.Status{Adapter: adapter, State: link.Polling})
	ctx, cancel := context.WithCancel(context.Background())
	var front sync.WaitGroup
	front.Go(func() { sockserver.Serve(ctx, listener, s.Broker, log) })
	return &device{s, stored, func() { cancel(); front.Wait() }}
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

func (d *device) isLinked() bool {
	status, _ := d.Broker.Status()
	return slices.ContainsFunc(status.Peers, func(p report.Peer) bool { return p.State == report.Linked })
}

func (d *device) awaitLink() error {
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
		_, err := p.devices[i].Broker.Trust(context.Background(), access.Caller{}, p.devices[1-i].state.ID(), label, allow.All)
		p.must(err)
	}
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
			d.stop()
			d.Leave()
			d.state.Close()
		}
	}
	os.RemoveAll(p.dir)
}
