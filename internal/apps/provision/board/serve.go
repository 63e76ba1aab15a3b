// Package board is nfcsec-provision serve.
//
// A board has no owner at first. It then pairs with whoever proves its setup label, for this
// service alone. The first of those whose set-up succeeds becomes the owner: all others are unpaired, and
// the setup label stops working until a reset. Who may do what is decided in rights.go alone.
package board

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/network"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/socket"
)

const (
	// requestTimeout is how long a peer may take over its request, or over reading the answer.
	requestTimeout = 2 * time.Minute
	maxTicket      = 64
)

var retryDelay = backoff.Delay{Min: 200 * time.Millisecond, Max: 2 * time.Second}

type board struct {
	machine Machine
	log     *slog.Logger
	daemon  socket.Client
	bus     *dbus.Conn
	network *network.Manager
	code    string

	life    context.Context // of the service
	working chan struct{}   // holds a value while a job runs
	tasks   sync.WaitGroup

	stopPairing func() // nil unless the setup label works; only a job changes it

	mu    sync.Mutex
	state State
	jobs  []*job // the latest, oldest first
}

// Serve runs until ctx ends.
func Serve(ctx context.Context, machine Machine, daemon socket.Client, log *slog.Logger) error {
	b := &board{machine: machine, log: log, daemon: daemon, life: ctx, working: make(chan struct{}, 1)}
	var err error
	b.state, b.code, err = machine.load()
	if err != nil {
		return err
	}
	b.bus, err = machine.DialBus()
	if err != nil {
		return fmt.Errorf("cannot reach the system bus: %w", err)
	}
	defer b.bus.Close()
	b.network = network.New(b.bus, machine.System, machine.path(Folder))
	b.restoreTime()
	b.recover(ctx)
	b.keepTrying(b.restoreCountry)
	for _, name := range []string{plan.Service, plan.NetworkService} {
		b.tasks.Go(func() { b.keepListening(ctx, name) })
	}
	b.tasks.Wait()
	return nil
}

// recover finishes what a power cut has interrupted. The board serves even if its card is full.
func (b *board) recover(ctx context.Context) {
	_ = b.network.DropTrials(ctx) // If NetworkManager has only just started, there are none.
	if b.machine.Has(ResetFile) {
		if b.resumeReset(ctx) != nil {
			b.keepTrying(b.resumeReset)
		}
		return
	}
	if err := b.markPairings(ctx); err != nil {
		b.log.Warn("pairings by the setup label not marked", "error", err)
	}
	_ = b.cleanUp(ctx) // The next set-up tries again.
	switch s := b.current(); {
	case s.Owner == "":
		b.startPairing()
	case !s.Settled:
		if _, err := b.excludeOthers(ctx, s.Owner); err != nil {
			b.log.Warn("other peers not removed", "error", err)
		}
	}
}

// keepTrying repeats a step in the background, between jobs, until the step succeeds.
func (b *board) keepTrying(step func(context.Context) error) {
	b.tasks.Go(func() {
		for delay := (backoff.Delay{Min: time.Second, Max: time.Minute}); b.life.Err() == nil; delay.Sleep(b.life) {
			b.working <- struct{}{}
			err := step(b.life)
			<-b.working
			if err == nil {
				return
			}
		}
	})
}

func (b *board) keepListening(ctx context.Context, name string) {
	for delay := retryDelay; ctx.Err() == nil; delay.Sleep(ctx) {
		err := b.listen(ctx, name)
		if ctx.Err() == nil {
			b.log.Warn("not listening", "service", name, "error", err)
		}
	}
}

// listen takes strangers too, so that it can tell them whether there is an owner.
func (b *board) listen(ctx context.Context, name string) error {
	l, err := b.daemon.Listen(ctx, name)
	if err != nil {
		return err
	}
	defer l.Close()
	defer context.AfterFunc(ctx, func() { l.Close() })()
	for {
		conn, err := l.AcceptConn()
		if err != nil {
			return err
		}
		b.tasks.Go(func() {
			defer context.AfterFunc(ctx, func() { _ = conn.Abort() })()
			if b.answer(ctx, conn) != nil {
				_ = conn.Abort() // The laptop asks again.
			}
			_ = errors.Join(conn.SetWriteDeadline(time.Now()), conn.Close()) // The daemon delivers the rest.
		})
	}
}

func (b *board) answer(ctx context.Context, conn *socket.Conn) error {
	peer := conn.Peer()
	hello, err := b.hello(ctx, peer)
	if err == nil {
		err = write(conn, hello)
	}
	if err != nil || !hello.Trusted {
		return err
	}
	r, err := plan.Read[plan.Request](plan.NewReader(conn))
	if errors.Is(err, io.EOF) {
		return nil
	} else if err != nil || r.Ticket == "" || len(r.Ticket) > maxTicket {
		return errors.New("bad request")
	}
	return b.jobFor(peer.ID, r).report(ctx, conn)
}

// write sends a line, and gives the peer requestTimeout for its next step.
func write[T plan.Hello | plan.Event](conn *socket.Conn, line T) error {
	if err := conn.SetDeadline(time.Now().Add(requestTimeout)); err != nil {
		return err
	}
	return plan.Write(conn, line)
}

func (b *board) hello(ctx context.Context, peer socket.Peer) (plan.Hello, error) {
	s := b.current()
	h := plan.Hello{Version: plan.Version, Owned: s.Owner != "", NoLabel: s.NoLabel, Unclean: s.Unclean}
	h.CannotStore = !b.machine.CanWrite(b.machine.path(Folder))
	if peer.ID == "" {
		return h, nil
	}
	a, err := b.lookUp(ctx, peer.ID)
	if err != nil {
		return h, err
	}
	h.Revoked = a.revoked
	h.Trusted = a.rights().network
	if !h.Trusted {
		return h, nil
	}
	h.NetworkOnly = !a.rights().logins
	h.Settled = s.Settled
	h.Country = cmp.Or(s.Country, b.machine.Radio.Country())
	h.Takes = plan.OptionalKeys()
	h.Cable = b.network.HasCable(ctx)
	h.EarlierOwners = s.EarlierOwners
	h.Fleets, err = fleetKeys(ctx, b.daemon)
	return h, err
}

// fleetKeys returns the fingerprints of those that the board trusts.
func fleetKeys(ctx context.Context, daemon socket.Client) (keys []string, _ error) {
	fleets, err := daemon.Fleets(ctx)
	for _, f := range fleets {
		keys = append(keys, f.Owner)
	}
	return keys, err
}
