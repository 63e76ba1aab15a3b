package adapter

import (
	"math/rand/v2"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// Two devices that cannot tell each other apart meet soonest if each tosses a
	// coin for its role in every slot. A slot is just long enough for three tries at
	// finding a target; equal tosses in a row make one longer turn.
	slot     = 200 * time.Millisecond
	maxSlots = 5

	// After a link, the first turn is in the same role and this long: the peer is
	// doing the same, so the two are sure to differ.
	rejoinTurn = time.Second
)

// A turn is one poll.
type turn struct {
	initiator, target nfcnl.Protocols
	length            time.Duration
}

// nextTurn plans a poll. In role auto, real controllers are left to the kernel or
// their firmware: they listen on every technology at once, and a poll that is
// stopped during an activation can leave the digital stack busy for good. nfcsim
// listens on one at a time, so there taking turns ourselves is faster.
func (a *adapter) nextTurn() turn {
	const dep = nfcnl.ProtocolNFCDEP
	role, length := a.role, pollPeriod
	if role == link.Auto && a.simulated {
		if role, length = link.Target, slot; a.initiateNext {
			role = link.Initiator
		}
		for length < maxSlots*slot && rand.N(2) == 0 {
			length += slot
		}
		if a.rejoin {
			length = rejoinTurn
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
