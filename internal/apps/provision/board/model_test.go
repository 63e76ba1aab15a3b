package board_test

// The actors. Each may know the setup label.
const (
	owner = iota // has a certificate with the list none
	courier
	member    // has a certificate with the list provision, which expires
	installer // has a certificate with the list provision.network, which expires
	buyer
	actors

	nobody = -1
)

var actorNames = [actors]string{"owner", "courier", "member", "installer", "buyer"}

// A model is what docs/provision.md says of a board. It shares no code with the service.
type model struct {
	noLabel, inFleet, expired bool
	paired, revoked           [actors]bool
	owner, keys               int // who owns the board, and whose ssh key it has
	hasNetwork                bool
	earlierOwners             int
}

func (m model) may(who int) (network, logins, reset bool) {
	certified := m.inFleet && !m.expired && !m.paired[who]
	switch {
	case m.inFleet && m.revoked[who]:
		return false, false, false
	case m.paired[who]:
		return true, true, m.owner == who
	case certified && who == member:
		return true, true, m.owner == nobody || m.owner == who || m.revoked[m.owner]
	}
	return certified && who == installer, false, false
}

// buyerIsLikeCourier reports whether the board knows the same of both. Neither has a certificate.
func (m model) buyerIsLikeCourier() bool {
	return m.paired[buyer] == m.paired[courier] && m.owner != buyer && m.owner != courier
}

// after returns the model after a step, and whether the board is to accept the step.
func (m model) after(s step) (_ model, accepted bool) {
	network, logins, reset := m.may(s.who)
	switch {
	case s.kind == pairByLabel && m.owner == nobody && !m.noLabel:
		m.paired[s.who] = true
	case s.kind == setNetwork && network && (!logins || m.keys != nobody):
		m.hasNetwork = true
	case s.kind == setAll && logins:
		m.hasNetwork, m.keys = true, s.who
		if m.owner == nobody && !m.noLabel {
			var only [actors]bool
			only[s.who] = m.paired[s.who]
			m.owner, m.paired = s.who, only
		}
	case s.kind == resetBoard && reset:
		if m.owner != nobody {
			m.earlierOwners++
		}
		m.inFleet = m.inFleet && !m.paired[s.who]
		m.owner, m.keys = nobody, nobody
		m.hasNetwork, m.paired = false, [actors]bool{}
	case s.kind == revoke && m.inFleet:
		m.revoked[s.who] = true
	case s.kind == expire:
		m.expired = true
	case s.kind == powerCut:
	default:
		return m, false
	}
	return m, true
}
