package kernel

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/controller"
	"github.com/nfcsecd/nfcsecd/internal/link"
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

	// Until a pn533 has found its first target, a link that meets a stop crashes the
	// kernel. In a poll this long, few links come from the last try before a stop.
	firstContactPoll = 1500 * time.Millisecond
)

// possibleRole returns the role to poll in when the user asks for want.
func possibleRole(p controller.Profile, want link.Role) (link.Role, error) {
	switch {
	case p.CanInitiate && p.CanBeTarget:
		return want, nil
	case p.CanInitiate && want != link.Target:
		return link.Initiator, nil
	case p.CanBeTarget && want != link.Initiator:
		return link.Target, nil
	}
	return "", errors.New(p.Limit)
}

// A pollPlan says how to run one poll.
type pollPlan struct {
	initiator, target nfcnl.Protocols
	length            time.Duration

	// short says that the next poll follows at once, with no new set-up of the adapter.
	short bool
}

// planPoll plans a poll that the controller's profile allows.
func (a *adapter) planPoll() pollPlan {
	role, length := a.role, a.controller.Refresh
	if role == link.Auto && a.controller.Slot > 0 {
		role, length = link.Target, a.alternatingLength()
		if a.initiateNext {
			role = link.Initiator
		}
		a.initiateNext, a.rejoin = !a.initiateNext, false
	}
	t := pollPlan{initiator: nfcnl.ProtocolNFCDEP, target: nfcnl.ProtocolNFCDEP, length: length, short: a.role == link.Auto && a.controller.Slot > 0}
	if a.controller.PollsForTags {
		t.initiator = a.device.Protocols
	}
	switch role {
	case link.Initiator:
		t.target = 0
	case link.Target:
		t.initiator = 0
	}
	if t.initiator != 0 && a.controller.InitiatorPoll > 0 {
		t.length, t.short = a.controller.InitiatorPoll, true
		if !a.hasFoundTarget() {
			t.length = firstContactPoll
		}
	}
	return t
}

// alternatingLength returns how long to keep the next role, in role auto.
func (a *adapter) alternatingLength() time.Duration {
	slot := a.controller.Slot
	switch {
	case a.controller.InitiatorPoll > 0:
		// Polls as initiator are so short that two seldom coincide. The time as target
		// need only vary enough to keep two devices from staying in step.
		return slot + rand.N(slot)
	case a.rejoin:
		return rejoinSlots * slot
	}
	length := slot
	for length < maxSlots*slot && rand.N(2) == 0 {
		length += slot
	}
	return length
}

// hasFoundTarget reports whether the kernel has a list of targets for the adapter.
// Once a pn533 has one, it keeps it until it is unplugged.
func (a *adapter) hasFoundTarget() bool {
	if !a.foundTarget {
		targets, _ := a.kernel.Targets(a.device.Index)
		a.foundTarget = len(targets) > 0
	}
	return a.foundTarget
}
