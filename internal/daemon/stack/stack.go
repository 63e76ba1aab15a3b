// Package stack joins the layers between a transport and the fronts: it runs
// NFC-SEC on each link, sessions in NFC-SEC, and the broker on the sessions. It
// opens no socket, so tests can run several stacks in one process.
package stack

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
)

// leaveTimeout limits the goodbye to the peers when the daemon stops.
const leaveTimeout = time.Second

// Config is what a stack keeps for life.
type Config = broker.Config

// Settings may change while a stack runs. They apply from the next link or request.
type Settings struct {
	broker.Settings
	Suites []nfcsec.Suite
}

// A Stack is one daemon without its transports and its fronts.
type Stack struct {
	Broker *broker.Broker

	config   Config
	sessions *session.Manager
	open     func() secure.Opening
	suites   atomic.Pointer[[]nfcsec.Suite]
	watchdog watchdog

	mu    sync.Mutex
	links map[*context.CancelCauseFunc]bool // each ends one that is being served
}

// New returns a stack with no adapters.
func New(c Config, settings Settings) *Stack {
	s := &Stack{config: c, links: map[*context.CancelCauseFunc]bool{}}
	s.Broker = broker.New(c)
	s.Broker.DropPeers = s.dropPeers
	s.sessions = session.NewManager(s.Broker.Observer())
	s.open = s.sessions.Open
	if c.Plain {
		s.open = s.sessions.OpenPlain
	}
	s.Configure(settings)
	return s
}

// Configure replaces the settings.
func (s *Stack) Configure(settings Settings) {
	s.suites.Store(&settings.Suites)
	s.sessions.SetResume(settings.Resume)
	s.Broker.Configure(settings.Settings)
}

// Host returns what a transport needs to work for this stack.
func (s *Stack) Host(rule link.RoleRule) link.Host {
	return link.Host{Server: s, Registry: s.Broker.Adapters.With(rule), Watchdog: &s.watchdog}
}

// Serve implements link.Server.
func (s *Stack) Serve(ctx context.Context, l link.Link) error {
	adapter := l.Info().Adapter
	loop := "the link on " + adapter
	defer s.watchdog.Alive(loop, 0)
	ctx, drop := context.WithCancelCause(ctx)
	s.mu.Lock()
	s.links[&drop] = true
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.links, &drop)
		drop(nil)
	}()
	return secure.Run(ctx, s.config.Monitor.Observe(l), secure.Config{
		Suites: *s.suites.Load(), Plain: s.config.Plain, Open: s.open,
		Alive:  func(within time.Duration) { s.watchdog.Alive(loop, within) },
		Failed: func(err error) { s.Broker.Adapters.ReportError(adapter, err) },
	})
}

// Stalled names the loops that have stopped running. If the broker or a session is
// stuck, it does not return.
func (s *Stack) Stalled() []string {
	s.Broker.Status() // It takes their locks.
	return s.watchdog.overdue()
}

// Leave tells the linked peers that this daemon is stopping.
func (s *Stack) Leave() {
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	s.sessions.Leave(ctx)
}

// dropPeers ends every session, and every link, since a handshake may have begun with the old key.
func (s *Stack) dropPeers() {
	s.Leave()
	s.mu.Lock()
	for drop := range s.links {
		(*drop)(fmt.Errorf("%w: this device has a new identity", link.ErrLost))
	}
	s.mu.Unlock()
	s.Leave() // A session may have begun meanwhile.
}

// Noise returns the suite noise with the key that the device has at each handshake.
func Noise(s *store.State) nfcsec.Suite { return currentNoise{s} }

type currentNoise struct{ state *store.State }

func (currentNoise) PID() nfcsec.PID { return noise.PID }

func (n currentNoise) Start(p nfcsec.Params) (nfcsec.Handshake, error) {
	suite, err := noise.New(n.state.Key())
	if err != nil {
		return nil, err
	}
	return suite.Start(p)
}
