package adapter

import (
	"math/rand/v2"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// A turn in one role lasts from minTurn to twice that, at random, so that two
	// devices in the same role do not stay in step.
	minTurn = 200 * time.Millisecond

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
		role, length = a.turnRole, minTurn+rand.N(minTurn)
		if a.rejoin {
			length, a.rejoin = rejoinTurn, false
		}
		if role == "" {
			role = []link.Role{link.Initiator, link.Target}[rand.N(2)]
		}
		a.turnRole = map[link.Role]link.Role{link.Initiator: link.Target, link.Target: link.Initiator}[role]
	}
	switch role {
	case link.Initiator:
		return turn{dep, 0, length}
	case link.Target:
		return turn{0, dep, length}
	}
	return turn{dep, dep, length}
}

// linkedAs notes the role for the next poll.
func (a *adapter) linkedAs(initiator bool) {
	if a.turnRole, a.rejoin = link.Target, true; initiator {
		a.turnRole = link.Initiator
	}
}
