package kernel

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/controller"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// Two identical devices meet soonest if each picks its role at random in every
	// time slot. Slots in a row with the same role make one longer poll, of at most
	// this many slots.
	maxSlots = 5

	// After a link, the first poll is in the same role and this many slots long.
	// The peer is doing the same, so the two roles are sure to differ.
	rejoinSlots = 5

	// pollGap lets the kernel wind up one poll before the next starts.
	pollGap = 5 * time.Millisecond
)

// possibleRole returns the role to poll in when the user asks for want.
func possibleRole(p controller.Profile, want link.Role) (link.Role, error) {
	switch {
	case p.CanInitiate && p.CanBeTarget:
		return want, nil
	case p.CanInitiate && want != link.Target:
		return link.Initiator, nil
	}
	return "", errors.New(p.Limit)
}

// A pollPlan says how to run one poll.
type pollPlan struct {
	initiator, target nfcnl.Protocols
	length            time.Duration
	windUp            time.Duration // how long to wait after stopping the poll before

	// short says that the next poll follows at once, with no new set-up of the adapter.
	short bool
}

// nextPoll plans a poll that the controller's profile allows.
func (a *adapter) nextPoll() pollPlan {
	role, length := a.role, a.controller.Refresh
	if role == link.Auto && a.controller.Slot > 0 {
		role, length = link.Target, a.alternatingLength()
		if a.initiateNext {
			role = link.Initiator
		}
		a.initiateNext, a.rejoin = !a.initiateNext, false
	}
	if a.besideCard {
		role, length = link.Target, cardPause
		a.besideCard = false
	}
	t := pollPlan{initiator: nfcnl.ProtocolNFCDEP, target: nfcnl.ProtocolNFCDEP, length: length, windUp: pollGap, short: a.role == link.Auto && a.controller.Slot > 0}
	if a.controller.PollsForTags {
		t.initiator = a.device.Protocols
	}
	switch role {
	case link.Initiator:
		t.target = 0
	case link.Target:
		t.initiator = 0
	}
	return t
}

// alternatingLength returns how long to keep the next role, in role auto.
func (a *adapter) alternatingLength() time.Duration {
	slot := a.controller.Slot
	if a.rejoin {
		return rejoinSlots * slot
	}
	length := slot
	for length < maxSlots*slot && rand.N(2) == 0 {
		length += slot
	}
	return length
}
