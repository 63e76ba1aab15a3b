package secure

import (
	"testing"
	"time"
)

var t0 = time.Unix(1000, 0)

func TestTurnTransitions(t *testing.T) {
	events := map[string]func(*turns){
		"duplex":       func(m *turns) { m.confirmed(t0, false, false) },
		"as Sender":    func(m *turns) { m.confirmed(t0, true, true) },
		"as Recipient": func(m *turns) { m.confirmed(t0, true, false) },
		"sealed":       func(m *turns) { m.sealed(true) },
		"opened":       func(m *turns) { m.opened(t0, true) },
		"empty frame":  func(m *turns) { m.emptyFrame(t0, queueAnswered) },
		"early frame":  func(m *turns) { m.emptyFrame(t0, queueEmpty) },
		"ended":        (*turns).ended,
	}
	for _, c := range []struct {
		from  turnState
		plain bool
		event string
		want  turnState
	}{
		{noSCH, false, "duplex", anyTime},
		{noSCH, false, "as Sender", ourTurn},
		{noSCH, false, "as Recipient", theirTurn},
		{noSCH, true, "empty frame", noSCH},
		{anyTime, false, "sealed", anyTime},
		{anyTime, false, "opened", anyTime},
		{anyTime, false, "ended", noSCH},
		{ourTurn, false, "sealed", theirTurn},
		{ourTurn, false, "opened", ourTurn},
		{ourTurn, false, "ended", noSCH},
		{theirTurn, false, "opened", ourTurn},
		{theirTurn, false, "empty frame", theirTurn},
		{theirTurn, true, "empty frame", ourTurn},
		{theirTurn, true, "early frame", theirTurn},
		{theirTurn, false, "ended", noSCH},
	} {
		m := turns{state: c.from, plain: c.plain, asksTarget: true}
		if events[c.event](&m); m.state != c.want {
			t.Errorf("%+v led to %d", c, m.state)
		}
	}
}

func TestTurnActions(t *testing.T) {
	const none = -1
	for name, c := range map[string]struct {
		turns    turns
		after    time.Duration
		queue    queueState
		want     action
		deadline time.Duration
	}{
		"no SCH":                  {turns{}, 0, queueAnswered, wait, none},
		"duplex":                  {turns{state: anyTime}, time.Hour, queueEmpty, offerSeal, none},
		"duplex, link busy":       {turns{state: anyTime}, 0, queueBusy, wait, none},
		"holding the turn":        {turns{state: ourTurn}, 0, queueEmpty, offerSeal, idleHold},
		"held long enough":        {turns{state: ourTurn}, idleHold, queueEmpty, mustSeal, none},
		"our turn never asks":     {turns{state: ourTurn, asksTarget: true}, askDelay, queueAnswered, offerSeal, idleHold},
		"their turn":              {turns{state: theirTurn}, 0, queueEmpty, wait, SilenceLimit},
		"their turn for too long": {turns{state: theirTurn}, SilenceLimit, queueEmpty, dropLink, none},
		"a plain peer may pause":  {turns{state: theirTurn, plain: true}, time.Hour, queueEmpty, wait, none},
		"too soon to ask":         {turns{state: theirTurn, asksTarget: true}, 0, queueAnswered, wait, askDelay},
		"time to ask":             {turns{state: theirTurn, asksTarget: true}, askDelay, queueAnswered, sendEmpty, SilenceLimit},
		"an answer is still due":  {turns{state: theirTurn, asksTarget: true}, askDelay, queueEmpty, wait, SilenceLimit},
		"a target must answer":    {turns{state: theirTurn, answersInitiator: true}, 0, queueOwing, sendEmpty, SilenceLimit},
		"a target has answered":   {turns{state: theirTurn, answersInitiator: true}, 0, queueAnswered, wait, SilenceLimit},
		"asking in a handshake":   {turns{asksTarget: true}, askDelay, queueAnswered, sendEmpty, none},
	} {
		m := c.turns
		m.lastENC, m.lastFrame, m.passAt = t0, t0, t0.Add(idleHold)
		var want time.Time
		if c.deadline != none {
			want = t0.Add(c.deadline)
		}
		if got, deadline := m.next(t0.Add(c.after), c.queue); got != c.want || !deadline.Equal(want) {
			t.Errorf("%s: got action %d until %v", name, got, deadline)
		}
	}
}

func TestTurnIsHeldBrieflyWhileDataMoves(t *testing.T) {
	for _, c := range []struct {
		sealedData, openedData bool
		hold                   time.Duration
	}{{false, false, idleHold}, {true, false, busyHold}, {false, true, busyHold}} {
		m := turns{state: ourTurn}
		m.sealed(c.sealedData)
		m.opened(t0, c.openedData)
		if _, deadline := m.next(t0, queueEmpty); deadline.Sub(t0) != c.hold {
			t.Errorf("%+v held the turn for %v", c, deadline.Sub(t0))
		}
	}
}

func TestTargetTakesOnlyTheAnswerToItsENCAsAPass(t *testing.T) {
	for queue, want := range map[queueState]bool{queueOwing: true, queueAnswered: false, queueEmpty: false, queueBusy: false} {
		m := turns{state: theirTurn, plain: true, answersInitiator: true}
		if got := m.emptyFrame(t0, queue); got != want {
			t.Errorf("with the queue in state %d, got %v", queue, got)
		}
	}
}
