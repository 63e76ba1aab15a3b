package session

// A lifecycle says whether a session has a link. It is the only place that does.
//
//	               suspend
//	begin ─▶ linked ──────▶ waiting
//	          │  ▲             │ │
//	          │  └── resume ───┘ │
//	      end │                  │ end, expire
//	          └─────▶ ended ◀────┘
//
// Links, timers and greetings run side by side, so an event may be out of date by
// the time that it arrives. Each change therefore starts a new epoch, and every
// event but end names the epoch in which its cause was seen.
type lifecycle struct {
	phase phase
	epoch epoch
}

type phase uint8

const (
	linked  phase = iota // the session runs in an SCH
	waiting              // it waits for the next tap
	ended
)

type epoch uint64

type lifeEvent uint8

const (
	suspend lifeEvent = iota // the session's SCH has ended
	resume                   // both greetings of a new SCH have offered it
	expire                   // it is not worth waiting any longer
	end
)

// step applies an event that was seen in the given epoch. It reports false, and
// changes nothing, if the event is out of date or does not apply in this phase.
func (l *lifecycle) step(event lifeEvent, seen epoch) bool {
	switch {
	case event == end && l.phase != ended:
		l.phase = ended
	case seen != l.epoch:
		return false
	case event == suspend && l.phase == linked:
		l.phase = waiting
	case event == resume && l.phase == waiting:
		l.phase = linked
	case event == expire && l.phase == waiting:
		l.phase = ended
	default:
		return false
	}
	l.epoch++
	return true
}
