package socket

import (
	"context"
	"fmt"
	"io"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

// Terms are what this device grants a peer. An empty field leaves what the peer has. A new peer then
// gets a label made from its own name, and all services.
type Terms struct {
	Label string
	Allow string // the services that it may open, separated by commas; or "all" or "none"
}

// A Pairing is a peer that has just been stored.
type Pairing struct {
	Peer
	// KnownAs is the label that its ID had before, if any. If this was meant to be a new device,
	// it is a clone of that one.
	KnownAs string
	// Unconfirmed says that the peer is older, and does not tell whether it has stored this device.
	Unconfirmed bool
}

func pairingOf(fields map[string]string, err error) (Pairing, error) {
	if err != nil {
		return Pairing{}, public(err)
	}
	p := Pairing{peerOf(fields), fields["known-as"], fields["confirmed"] == line.YesNo(false)}
	p.Paired = true
	return p, nil
}

func (c Client) pairRequest(t Terms) line.Request {
	r := c.settings(line.Pair)
	r.Label, r.Allow = t.Label, t.Allow
	return r
}

// Pair waits for a peer whose user also asks to pair, and makes one attempt. It calls confirm,
// which is to show the six digits and report whether the other device shows them too. Until the peer
// is paired, its label is only its own claim.
//
// If the other user says no, the context of confirm ends, and Pair returns without waiting for it.
func (c Client) Pair(ctx context.Context, t Terms, confirm func(ctx context.Context, with Peer, digits string) (bool, error)) (Pairing, error) {
	conn, fields, err := control.Do(ctx, c.Path, c.pairRequest(t))
	if err != nil {
		return Pairing{}, public(err)
	}
	defer conn.Close()
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	go func() {
		same, err := confirm(ctx, peerOf(fields), fields["code"])
		if err != nil {
			giveUp(err)
			return
		}
		answer := "n\n"
		if same {
			answer = "y\n"
		}
		_, _ = io.WriteString(conn, answer) // If this fails, the daemon's reply says why.
	}()
	return pairingOf(control.Reply(ctx, conn, func() (string, error) { return conn.ReadLine(line.MaxLen) }))
}

// PairWithCode waits for a peer that proves the same setup code, and pairs it with no question. Any
// other peer is reported to problem, unless that is nil, and the wait goes on.
func (c Client) PairWithCode(ctx context.Context, code string, t Terms, problem func(error)) (Pairing, error) {
	parsed, err := setupcode.Parse(code)
	if err != nil {
		return pairingOf(nil, fault.New(fault.BadRequest, err.Error()))
	}
	r := c.pairRequest(t)
	r.SetupCode, r.Early = true, parsed.Reveal()+"\n"
	return pairingOf(control.AskPatiently(ctx, c.Path, r, func(f *fault.Error) {
		if problem != nil {
			problem(fmt.Errorf("%s%.0w", f.Cause, f.Advice))
		}
	}))
}
