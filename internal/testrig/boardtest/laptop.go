package boardtest

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/socket"
)

// The errors of a step that the board turns down without a failure of its own.
var (
	ErrNotTrusted = errors.New("the board takes no request from this device")
	ErrOwned      = errors.New("the board says that it has an owner")
	ErrNoLabel    = errors.New("the board says that it has no setup label")
)

// A Laptop is a device with a set-up client, which talks to the board that it last touched.
type Laptop struct {
	*Daemon
	Key string // its user's public ssh key

	board *Board
}

// NewLaptop starts one that knows no other device.
func NewLaptop(t testing.TB, name string) *Laptop {
	return &Laptop{Daemon: newDaemon(t, name), Key: newKey()}
}

// Touch ends any link of the laptop or the board, and holds the two together.
func (l *Laptop) Touch(b *Board) {
	l.Part()
	b.Part()
	air := inproc.NewAir()
	air.PerByte = 0
	parted := inproc.Tap(air, l.Device, b.Device)
	l.part = func() {
		air.Cut()
		parted()
	}
	b.part, l.board = l.part, b
	isLinked := func(s socket.Status) bool {
		return slices.ContainsFunc(s.Peers, func(p socket.PeerStatus) bool { return p.State == report.Linked })
	}
	must(l.t, await(l.t.Context(), l.Client, isLinked))
	must(l.t, await(l.t.Context(), b.Client, isLinked))
}

// talk opens a channel, reads the board's hello, and leaves the rest of the channel to use.
func (l *Laptop) talk(use func(plan.Hello, *socket.Conn, *bufio.Reader) error) error {
	ctx, cancel := context.WithTimeout(l.t.Context(), patience)
	defer cancel()
	conn, err := l.Client.WithPeer(l.board.ID).Connect(ctx, plan.Service)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Abort() })()
	in := plan.NewReader(conn)
	hello, err := plan.Read[plan.Hello](in)
	if err != nil {
		return err
	}
	return use(hello, conn, in)
}

// Hello returns the board's first line.
func (l *Laptop) Hello() (hello plan.Hello, err error) {
	err = l.talk(func(h plan.Hello, _ *socket.Conn, _ *bufio.Reader) error {
		hello = h
		return nil
	})
	return hello, err
}

// PairByLabel proves the board's setup label. As set-up does, it returns ErrOwned rather than wait
// for a board that has an owner.
func (l *Laptop) PairByLabel() error {
	hello, err := l.Hello()
	if err != nil {
		return err
	}
	if hello.Owned {
		return ErrOwned
	}
	if hello.NoLabel {
		return ErrNoLabel
	}
	client := l.Client.WithPeer(l.board.ID)
	client.Timeout = patience
	_, err = client.PairWithCode(l.t.Context(), l.board.Label.Reveal(), socket.Terms{Allow: "none"}, nil)
	return err
}

// Ask returns the last event of a request, whose failure is also the error. A request with no ticket
// gets a new one. Ask writes the request whatever the hello says, so that the board has to refuse it.
func (l *Laptop) Ask(request plan.Request) (last plan.Event, err error) {
	if request.Ticket == "" {
		request.Ticket = rand.Text()
	}
	err = l.talk(func(hello plan.Hello, conn *socket.Conn, in *bufio.Reader) error {
		err := plan.Write(conn, request)
		for err == nil {
			last, err = plan.Read[plan.Event](in)
			if last.Progress == "" {
				break
			}
		}
		switch {
		case err != nil && !hello.Trusted:
			return ErrNotTrusted
		case last.Failure != nil:
			return last.Failure
		}
		return err
	})
	return last, err
}

// Settings returns some that work on every Machine, with the laptop's key.
func (l *Laptop) Settings() plan.Settings {
	return plan.Settings{Country: "DE", Network: []byte(Network), Password: Password, Keys: []string{l.Key}}
}

// SetUp asks the board to apply settings.
func (l *Laptop) SetUp(settings plan.Settings) (*plan.Result, error) {
	last, err := l.Ask(plan.Request{Action: plan.Apply, Settings: settings})
	return last.Result, err
}

// ResetBoard asks the board to reset itself.
func (l *Laptop) ResetBoard() error {
	_, err := l.Ask(plan.Request{Action: plan.Reset})
	return err
}
