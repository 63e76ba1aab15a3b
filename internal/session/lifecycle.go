package session

// A lifecycle says whether a session has a link. It is the only place that does.
//
//	            answer              suspend
//	proposed ────────────▶ linked ──────────▶ waiting
//	    │                   ▲  ▲                 │
//	    │ suspend           │  └──── resume ─────┘
//	    ▼            resume │
//	unanswered ─────────────┘
//
// End leads from every phase to ended, and so does expire from waiting and unanswered.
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
	proposed   phase = iota // this side has greeted, and the peer may or may not begin the session
	unanswered              // the link was lost before the peer's greeting came
	linked                  // the session runs in an SCH
	waiting                 // it waits for the next tap
	ended
)

type epoch uint64

type lifeEvent uint8

const (
	answer  lifeEvent = iota // the peer's greeting begins the session
	suspend                  // the session's SCH or handshake has ended
	resume                   // both greetings of a new SCH have offered it
	expire                   // it is not worth waiting any longer
	end
)

// waits reports whether the session could be resumed.
func (l lifecycle) waits() bool { return l.phase == waiting || l.phase == unanswered }

// answered reports whether the peer's greeting has come.
func (l lifecycle) answered() bool { return l.phase == linked || l.phase == waiting }

// step applies an event that was seen in the given epoch. It reports false, and
// changes nothing, if the event is out of date or does not apply in this phase.
func (l *lifecycle) step(event lifeEvent, seen epoch) bool {
	switch {
	case event == end && l.phase != ended:
		l.phase = ended
	case seen != l.epoch:
		return false
	case event == answer && l.phase == proposed, event == resume && l.waits():
		l.phase = linked
	case event == suspend && l.phase == proposed:
		l.phase = unanswered
	case event == suspend && l.phase == linked:
		l.phase = waiting
	case event == expire && l.waits():
		l.phase = ended
	default:
		return false
	}
	l.epoch++
	return true
}
