package session

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// A candidate is a session that the peer may have, as it was when this side made its greeting.
type candidate struct {
	session  *Session
	token    token
	opener   bool
	position position
	epoch    epoch
	key      keyState

	settled    bool // it has waited since before this handshake began
	stale      bool // it has waited for spareAfter as well
	unanswered bool // the peer has never greeted in it
	omitted    bool // the greeting has no room for it
	empty      bool // it waits with no stream at all, and the peer knows how to replace it

	rank     rank
	wantedAt time.Time
	seen     handshake // for an idle session, the latest in which the peer is known to have had it
}

// A rank says how early in a greeting a session is offered.
type rank uint8

const (
	rankWanted rank = iota // one side has asked for a link for it
	rankBusy               // a program has a stream in it
	rankIdle
	rankUnanswered
)

// spareAfter is how long it takes until the peer, too, is sure to have lost a link. From then on
// the peer opens no stream in that link's session.
const spareAfter = secure.SilenceLimit + time.Second

// An offerSet is what one SCH has been offered.
type offerSet struct {
	binding    []byte
	candidates []candidate
}

// makeOffers finds the candidates for c, and offers at most so many. It holds those that wait
// until withdrawOffers.
func (m *Manager) makeOffers(c *conn, most int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.offered, c)
	var list []candidate
	for _, s := range m.sessions {
		// Busy sessions go oldest first, so that no newcomer can push one out. Of the others,
		// the first is the one that the peer has last shown, since it may have a stream there.
		offered, ok := s.candidateFor(c)
		if ok && offered.rank <= rankBusy {
			list = append(list, offered)
		} else if ok {
			list = slices.Insert(list, 0, offered)
		}
	}
	slices.SortStableFunc(list, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.rank, b.rank), a.wantedAt.Compare(b.wantedAt), cmp.Compare(b.seen, a.seen))
	})
	for i := range list {
		list[i].omitted = i >= most
	}
	c.candidates = list
	m.offered[c] = offerSet{c.sch.Binding, c.offered()}
}

// offered returns the candidates that the greeting has room for.
func (c *conn) offered() []candidate {
	return slices.DeleteFunc(slices.Clone(c.candidates), func(o candidate) bool { return o.omitted })
}

func (m *Manager) withdrawOffers(c *conn) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.offered, c)
}

// heldElsewhere reports whether another SCH than c's has been told that s waits, and may
// yet resume it. When two local adapters touch, both ends of one SCH are here. The
// manager's lock must be held.
func (m *Manager) heldElsewhere(s *Session, c *conn) bool {
	for _, other := range m.offered {
		if !bytes.Equal(other.binding, c.sch.Binding) &&
			slices.ContainsFunc(other.candidates, func(o candidate) bool { return o.session == s && o.position.state == resumable }) {
			return true
		}
	}
	return false
}

// candidateFor reports false if c's greeting is not to offer s. The manager's lock must be held.
//
// A resume numbers packets afresh from the counts in the two offers, so a count that is out of
// date would lose bytes. Ours stays true because only one SCH at a time is told that s waits.
// The peer's was made after this handshake began, so it is true if s has had no link since.
func (s *Session) candidateFor(c *conn) (candidate, bool) {
	defer s.lock()()
	settled, held := s.wait.since < c.handshake, s.manager.heldElsewhere(s, c)
	o := candidate{
		session: s, token: s.origin.token, opener: s.peer.Opener, position: position{received: s.streams.received}, epoch: s.life.epoch,
		settled: s.life.waits() && settled, key: s.key.state, unanswered: !s.life.answered(), wantedAt: s.wait.wantedAt,
	}
	o.stale = o.settled && c.began.Sub(s.wait.lostAt) >= spareAfter
	mayCome := s.mayUse(c.sch.Adapter)
	switch {
	case s.peer.Can.Links && (held || !mayCome):
		o.position.state = unavailable
	case o.settled && !held:
		o.position.state = resumable
	}
	o.empty = o.position.state == resumable && s.life.answered() && s.peer.Can.Replaces && len(s.streams.flows) == 0
	switch {
	case !o.wantedAt.IsZero():
		o.rank = rankWanted
	case !s.streams.isIdle():
		o.rank = rankBusy
	case s.life.phase == linked: // The peer may have lost that link, with an OPEN on its way.
		o.rank = rankIdle
		o.seen = c.handshake
	case s.life.answered() || s.wait.offered > 0:
		o.rank = rankIdle
		o.seen = max(s.wait.since, s.wait.offered)
	default:
		o.rank = rankUnanswered
	}
	// An older peer cannot be told that a session stays on another adapter.
	return o, s.life.phase != ended && s.peer.Alike(peerOf(c.sch)) && (mayCome || s.peer.Can.Links)
}

func encodeOffers(sch secure.SCH, candidates []candidate) (offers []offer) {
	for _, c := range candidates {
		offers = append(offers, c.token.offer(sch.Binding, c.opener, sch.Sender, c.position))
	}
	// Pad with random offers, so that an anonymous peer cannot count our sessions.
	for sch.PeerKey == nil && len(offers) < maxOffers {
		offers = append(offers, offer(random(offerLen)))
	}
	return offers
}

// A decision is what two greetings mean for the sessions of one side.
type decision struct {
	verdict      verdict
	chosen       candidate // unless the verdict is beginNew
	peerReceived uint8     // with resumeChosen, how many packets the peer has

	shared    []match     // the sessions that the peer offers
	unheard   []candidate // sessions that the peer says it never began
	forgotten []candidate // waiting sessions that their own peer did not offer
	spare     []candidate // waiting sessions that are idle on both sides
}

// A match is a candidate that the peer offers.
type match struct {
	candidate
	peer  position
	order int // its place in the Sender's greeting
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
func decide(sch secure.SCH, ours []candidate, theirs greeting) (d decision) {
	for i, c := range ours {
		switch peer, j := c.token.find(theirs.offers, sch.Binding, !c.opener, !sch.Sender); {
		case j >= 0 && sch.Sender:
			d.shared = append(d.shared, match{c, peer, i})
		case j >= 0:
			d.shared = append(d.shared, match{c, peer, j})
		case c.unanswered && slices.Contains(theirs.unheard, c.session.origin.name):
			d.unheard = append(d.unheard, c)
		// A full greeting may have had no room for it. An anonymous peer's is always full.
		case c.settled && !c.omitted && len(theirs.offers) < maxOffers && sch.PeerKey != nil:
			d.forgotten = append(d.forgotten, c)
		// The peer offers its busy sessions first. Kept, this one would only crowd out others.
		case c.stale && c.rank >= rankIdle && sch.PeerKey != nil && featuresOf(theirs.version).Links:
			d.spare = append(d.spare, c)
		}
	}
	slices.SortFunc(d.shared, func(a, b match) int {
		if featuresOf(theirs.version).Links {
			return a.order - b.order
		}
		// With two local adapters linked, both ends share a token; break the tie by role.
		return cmp.Or(bytes.Compare(a.token[:], b.token[:]), cmp.Compare(bit(a.opener != sch.Sender), bit(b.opener != sch.Sender)))
	})
	for _, m := range d.shared {
		if m.omitted {
			continue
		}
		switch [2]state{m.position.state, m.peer.state} {
		case [2]state{resumable, resumable}:
			d.verdict, d.peerReceived = resumeChosen, m.peer.received
		case [2]state{onAnotherLink, resumable}:
			d.verdict = releaseChosen
		case [2]state{resumable, onAnotherLink}:
			d.verdict = awaitRelease
		default:
			continue
		}
		d.chosen = m.candidate
		break
	}
	return d
}
