package session

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// A candidate is a session as it was when this side's greeting offered it.
type candidate struct {
	session    *Session
	token      token
	opener     bool
	position   position
	epoch      epoch
	hasStreams bool
	unanswered bool // see earlyGreeting.Interrupted
}

// candidates returns the sessions that the peer of an SCH may be able to resume.
func (m *Manager) candidates(sch secure.SCH) []candidate {
	m.mu.Lock()
	defer m.mu.Unlock()
	var busy, idle, unanswered []candidate
	for _, s := range m.sessions {
		switch c, ok := s.candidateFor(sch); {
		case ok && c.hasStreams:
			busy = append(busy, c)
		case ok && c.unanswered:
			unanswered = append(unanswered, c)
		case ok:
			idle = append(idle, c)
		}
	}
	// Sessions with streams come first, oldest first, so that no newcomer can push
	// one out. Of the others, the newest is the likeliest to be known to the peer.
	slices.Reverse(idle)
	slices.Reverse(unanswered)
	list := slices.Concat(busy, idle, unanswered)
	return list[:min(len(list), maxOffers)]
}

func (s *Session) candidateFor(sch secure.SCH) (candidate, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := candidate{s, s.token, s.peer.Opener, position{s.received, s.life.phase == waiting}, s.life.epoch, len(s.streams) > 0, s.version == 0}
	return c, s.life.phase != ended && s.peer.ID == hex.EncodeToString(sch.PeerKey) && s.peer.Suite == sch.PID.String()
}

// newGreeting returns the greeting that offers the candidates.
func newGreeting(sch secure.SCH, candidates []candidate) greeting {
	g := greeting{version: version, nonce: random(nonceLen)}
	for _, c := range candidates {
		g.offers = append(g.offers, c.token.offer(sch.Binding, c.opener, sch.Sender, c.position))
	}
	// Pad with random offers, so that an anonymous peer cannot count our sessions.
	for sch.PeerKey == nil && len(g.offers) < maxOffers {
		g.offers = append(g.offers, offer(random(offerLen)))
	}
	return g
}

// A decision is what two greetings mean for the sessions of one side.
type decision struct {
	verdict      verdict
	chosen       candidate // unless the verdict is beginNew
	peerReceived uint8     // with resumeChosen, how many packets the peer has

	// forgotten are waiting sessions that their own peer did not offer.
	forgotten []candidate
}

type verdict uint8

const (
	beginNew     verdict = iota
	resumeChosen         // it waits on both sides

	// With these two, the session waits on one side only, because the other has not
	// yet noticed that its link is lost. Both sides start another SCH.
	releaseChosen // this side has it on the lost link, and must suspend it
	awaitRelease  // the peer has
)

// decide compares our candidates with the peer's offers. It has no effects. Both
// sides go by the two greetings alone, and so reach matching decisions.
func decide(sch secure.SCH, ours []candidate, theirs []offer) (d decision) {
	// With two local adapters linked, both ends share a token; break the tie by role.
	ours = slices.SortedFunc(slices.Values(ours), func(a, b candidate) int {
		return cmp.Or(bytes.Compare(a.token[:], b.token[:]), cmp.Compare(bit(a.opener != sch.Sender), bit(b.opener != sch.Sender)))
	})
	for _, c := range ours {
		peer, offered := c.token.find(theirs, sch.Binding, !c.opener, !sch.Sender)
		switch {
		case !offered:
			// An anonymous peer may be another device than the session's.
			if c.position.waiting && sch.PeerKey != nil {
				d.forgotten = append(d.forgotten, c)
			}
			continue
		case d.verdict != beginNew:
			continue
		case c.position.waiting && peer.waiting:
			d.verdict, d.peerReceived = resumeChosen, peer.received
		case peer.waiting:
			d.verdict = releaseChosen
		case c.position.waiting:
			d.verdict = awaitRelease
		default: // Both sides have it on another link that is still up.
			continue
		}
		d.chosen = c
	}
	return d
}
