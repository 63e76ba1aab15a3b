package adapter

import (
	"math/rand/v2"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// Each poll starts at 106A, in either role, and then picks at random. So a
	// short turn as initiator, just long enough to select a target at its first
	// try, does better than a long one.
	initiatorTurn = 100 * time.Millisecond

	// A turn as target lasts from this to twice this, so that two devices do not
	// stay in step.
	targetTurn = 150 * time.Millisecond

	// One turn in slowEvery is slowFactor times as long, for slow controllers.
	slowEvery, slowFactor = 8, 3

	// After a link, the first turn is in the same role and this long: the peer is
	// doing the same, so the two are sure to differ.
	rejoinTurn = time.Second
)

// A turn is one poll.
type turn struct {
	initiator, target nfcnl.Protocols
	length            time.Duration
}

// nextTurn plans a poll. In role auto, a controller with firmware alternates by
// itself. The kernel's digital stack picks a role at random for each try, and
// spends most of its time listening, so there we take turns ourselves.
func (a *adapter) nextTurn() turn {
	const dep = nfcnl.ProtocolNFCDEP
	role, length := a.role, pollPeriod
	if role == link.Auto && a.digital {
		role, length = link.Target, targetTurn+rand.N(targetTurn)
		if a.initiateNext {
			role, length = link.Initiator, initiatorTurn
		}
		if a.rejoin {
			length = rejoinTurn
		} else if rand.N(slowEvery) == 0 {
			length *= slowFactor
		}
		a.initiateNext, a.rejoin = !a.initiateNext, false
	}
	switch role {
	case link.Initiator:
		return turn{dep, 0, length}
	case link.Target:
		return turn{0, dep, length}
	}
	return turn{dep, dep, length}
}
