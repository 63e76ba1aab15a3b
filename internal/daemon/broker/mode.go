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
	meetProgram(context.Context, Request) (*Channel, error)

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
	switch st.Name() {
	case pairingName, codePairingName, wishName:
		m.park(st, 0)
	case certificateName:
		go m.takeCertificate(st)
	case revocationsName:
		go m.answerRevocations(st)
	default:
		m.mu.Lock()
		awaits := m.awaitsCertificate(st.Session())
		m.mu.Unlock()
		if !awaits {
			m.admit(st)
			return
		}
		go func() {
			if m.await(st.Writable(), func() bool { return !m.awaitsCertificate(st.Session()) }) == nil {
				m.admit(st)
			}
		}()
	}
}

// admit is incoming for a stream that a program may get, once it is known who the peer is.
func (m sessionMode) admit(st *session.Stream) {
	isRendezvous := strings.HasPrefix(st.Name(), secretPrefix) || strings.HasPrefix(st.Name(), meetPrefix)
	switch err := m.checkTrust(Request{Name: st.Name(), serves: !isRendezvous}, st.Session()); {
	case err != nil:
		m.refuse(st, nil, reasonFor(err), err)
	case isRendezvous:
		m.park(st, 0)
	default:
		go m.route(st)
	}
}
