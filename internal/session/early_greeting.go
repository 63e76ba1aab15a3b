package session

import (
	"errors"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

var errHandshakeInterrupted = errors.New("a handshake was interrupted")

// An earlyGreeting is a conn whose greeting travels in the handshake. Everything that
// is bound to the SCH then uses the binding so far, since the whole one depends on the
// greeting.
type earlyGreeting struct{ *conn }

// Greet returns the greeting for a handshake that can carry one.
func (m *Manager) Greet(sch secure.SCH) secure.Greeting {
	c := newConn(m, sch)
	c.greeted, c.greetedEarly = true, true
	return earlyGreeting{c}
}

func (g earlyGreeting) Packet() []byte { return g.greeting.encode(g.sch.Binding) }

func (g earlyGreeting) Answered(sch secure.SCH) secure.Protocol {
	sch.Binding = g.sch.Binding
	g.sch = sch
	return g.conn
}

// Interrupted keeps the session that the peer may have begun, and may have sent bytes
// in. It is offered at the next tap like any other. The observer hears of it only if it
// resumes.
func (g earlyGreeting) Interrupted() {
	s := g.manager.begin(g.conn, greeting{})
	s.suspend(g.epoch, errHandshakeInterrupted)
}
