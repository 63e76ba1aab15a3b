// Package engine runs a stack with its transports and its fronts, and stops them in the right order.
// The daemon has one, and so has each device in a program.
package engine

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/transports"
)

// ErrStopping is why an engine's links end when it stops.
var ErrStopping = errors.New("the daemon is stopping")

// An Engine is a running stack.
type Engine struct {
	*stack.Stack
	config stack.Config

	fronts, links *group
}

// Start opens the transports and runs them. A link is served only once begin is closed, unless begin is nil.
func Start(c stack.Config, settings stack.Settings, specs []transports.Spec, begin <-chan struct{}) (*Engine, error) {
	opened, err := transports.Open(specs, transports.Env{Log: c.Log, Lines: c.State.Lines})
	if err != nil {
		return nil, err
	}
	for _, spec := range specs {
		c.Transports = append(c.Transports, spec.Kind())
	}
	e := &Engine{Stack: stack.New(c, settings), config: c, fronts: newGroup(), links: newGroup()}
	for i, transport := range opened {
		host := e.Host(specs[i].Rule)
		if begin != nil {
			host.Server = heldServer{host.Server, begin}
		}
		e.GoLink(func(ctx context.Context) { transport.Run(ctx, host) })
	}
	e.GoFront(e.tickHourly)
	return e, nil
}

// GoFront runs something that serves programs. Its context ends first when the engine stops.
func (e *Engine) GoFront(run func(context.Context)) { e.fronts.start(run) }

// GoLink runs something that makes links, and reports false if the engine has stopped.
func (e *Engine) GoLink(run func(context.Context)) bool { return e.links.start(run) }

func (e *Engine) tickHourly(ctx context.Context) {
	hourly := time.NewTicker(time.Hour)
	defer hourly.Stop()
	for {
		select {
		case <-hourly.C:
			e.Broker.Tick()
		case <-ctx.Done():
			return
		}
	}
}

// Stop ends the fronts before the links, so that peers are told how the channels ended. It returns
// an error if what the fleets have heard cannot be stored.
func (e *Engine) Stop() error {
	e.fronts.stop(context.Canceled)
	e.Leave()
	e.links.stop(ErrStopping)
	e.Leave() // A link that was just ending has left a session waiting.
	return e.config.State.Fleets.Save()
}

// A heldServer serves no link until begin is closed.
type heldServer struct {
	link.Server
	begin <-chan struct{}
}

func (s heldServer) Serve(ctx context.Context, l link.Link) error {
	select {
	case <-s.begin:
	case <-ctx.Done():
	}
	return s.Server.Serve(ctx, l)
}

// A group is goroutines that stop together.
type group struct {
	ctx    context.Context
	cancel context.CancelCauseFunc

	mu      sync.Mutex // no goroutine starts once stop is waiting
	running sync.WaitGroup
}

func newGroup() *group {
	g := new(group)
	g.ctx, g.cancel = context.WithCancelCause(context.Background())
	return g
}

func (g *group) start(run func(context.Context)) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.running.Go(func() { run(g.ctx) })
	return true
}

func (g *group) stop(cause error) {
	g.mu.Lock()
	g.cancel(cause)
	g.mu.Unlock()
	g.running.Wait()
}
