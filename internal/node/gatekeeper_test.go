package node

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

type emptyMemory struct{ Memory }

func (emptyMemory) Known() trust.Known { return trust.Known{} }

// proposedCarrier is one whose peer has proved its ID, and has not greeted yet.
type proposedCarrier struct{ session.Carrier }

func (proposedCarrier) Peer() session.Peer {
	return session.Peer{ID: strings.Repeat("7", 64), Proposed: true}
}

func (proposedCarrier) PeerSummary() []byte { return nil }

func newNode() *Node {
	return New(Config{Memory: emptyMemory{}, Log: slog.New(slog.DiscardHandler)})
}

func TestAPeerIsNotJudgedBeforeItsGreeting(t *testing.T) {
	n, want := newNode(), trust.Anyone(trust.Notice, "")
	_, tooEarly := trust.Decide(n.Known(), trust.Applicant{Stage: trust.NotGreeted}, want)
	if err := n.gate.check(proposedCarrier{}, want); tooEarly == nil || !errors.Is(err, tooEarly) {
		t.Errorf("got %v, want %v", err, tooEarly)
	}
}

func TestALeaseThatHasEndedIsNotHandedOver(t *testing.T) {
	var l lease
	l.life, l.cancel = context.WithCancelCause(t.Context())
	l.cancel(errUnpairedHere)
	if _, err := newNode().gate.handOver(&l); !errors.Is(err, errUnpairedHere) {
		t.Errorf("got %v", err)
	}
}
