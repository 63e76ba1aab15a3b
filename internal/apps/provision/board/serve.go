// Package board is nfcsec-provision serve.
//
// A board has no owner at first. It then pairs with whoever proves its setup label, for this
// service alone. The first of those whose set-up succeeds becomes the owner: all others are unpaired, and
// the setup label stops working until a reset.
package board

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/wifi"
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
	wifi    *wifi.Manager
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
	code, codeErr := os.ReadFile(b.machine.path(CodeFile))
	stored, stateErr := os.ReadFile(b.machine.path(StateFile))
	if err := cmp.Or(codeErr, stateErr); err != nil {
		return fmt.Errorf("this is no prepared board, or this is not root (%w); run nfcsec-provision prepare on its image", err)
	}
	var err error
	if b.state, err = ParseState(stored); err != nil {
		return err
	}
	b.bus, err = machine.DialBus()
	if err != nil {
		return fmt.Errorf("cannot reach the system bus: %w", err)
	}
	defer b.bus.Close()
	b.code, b.wifi = string(code), wifi.New(b.bus, machine.Sync)
	if err := b.recover(ctx); err != nil {
		return err
	}
	defer b.tasks.Wait()
	b.tasks.Go(func() { b.restoreCountry(ctx) })
	for delay := retryDelay; ctx.Err() == nil; delay.Sleep(ctx) {
		if err := b.listen(ctx); ctx.Err() == nil {
			log.Warn("not listening", "error", err)
		}
	}
	return nil
}

// recover finishes what a power cut has interrupted.
func (b *board) recover(ctx context.Context) error {
	_ = b.wifi.DropTrials(ctx) // If NetworkManager has only just started, there are none.
	if b.machine.Has(ResetFile) {
		return b.reset(ctx)
	}
	switch s := b.current(); {
	case s.Owner == "":
		b.startPairing()
	case !s.Settled:
		_, err := b.excludeOthers(ctx, s.Owner)
		return err
	}
	return nil
}

// restoreCountry goes on until the Wi-Fi driver has been loaded.
func (b *board) restoreCountry(ctx context.Context) {
	for delay := (backoff.Delay{Min: time.Second, Max: time.Minute}); ctx.Err() == nil; delay.Sleep(ctx) {
		b.working <- struct{}{}
		country := b.current().Country
		done := country == "" || b.machine.SetCountry(ctx, country) == nil
		if <-b.working; done {
			return
		}
	}
}

// listen takes strangers too, so that it can tell them whether there is an owner.
func (b *board) listen(ctx context.Context) error {
	l, err := b.daemon.Listen(ctx, plan.Service)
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

func (b *board) hello(ctx context.Context, peer socket.Peer) (h plan.Hello, err error) {
	s := b.current()
	if h = (plan.Hello{Version: plan.Version, Owned: s.Owner != ""}); !peer.Paired {
		return h, nil
	}
	if h.Trusted, err = b.mayAsk(ctx, peer.ID); !h.Trusted {
		return h, err
	}
	h.Settled, h.Country = s.Settled, cmp.Or(s.Country, b.machine.Country())
	fleets, err := b.daemon.Fleets(ctx)
	for _, f := range fleets {
		h.Fleets = append(h.Fleets, f.Owner)
	}
	return h, err
}
