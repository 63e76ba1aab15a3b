package broker

import (
	"context"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// A mode is the part of the broker that depends on whether peers have a session
// layer. It is chosen once, by Config.Plain. The requests that it gets have been
// checked by prepare.
type mode interface {
	// connectHoldsName says whether a connect takes the name on this device too.
	connectHoldsName() bool

	// checkName and checkPairing refuse what this mode does not have.
	checkName(service string) error
	checkPairing() error

	connect(context.Context, Request) (*Channel, error)
	accept(context.Context, *Listener) (*Channel, error)

	// secretName returns the name under which callers wait for a secret, and
	// agreeSecret gets it from one peer, and says on which of its carriers.
	secretName(name string) string
	agreeSecret(context.Context, Request, session.Carrier) ([]byte, session.Carrier, error)

	// incoming finds a place for a stream that the peer opened, or resets it.
	incoming(*session.Stream)
}

// sessionMode is the usual mode, in which the peer is another nfcsecd.
type sessionMode struct{ *Broker }

func (sessionMode) connectHoldsName() bool        { return false }
func (sessionMode) checkName(string) error        { return nil }
func (sessionMode) checkPairing() error           { return nil }
func (sessionMode) secretName(name string) string { return secretPrefix + name }

func (m sessionMode) incoming(st *session.Stream) {
	switch name := st.Name(); {
	case name == pairingName, name == codePairingName:
		m.park(st, 0)
	case m.checkTrust(Request{}, st.Session()) != nil:
		st.Reset(session.NotPaired)
	case strings.HasPrefix(name, secretPrefix):
		m.park(st, 0)
	default:
		go m.route(st)
	}
}
