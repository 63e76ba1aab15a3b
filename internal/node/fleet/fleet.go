// Package fleet exchanges certificates and revocations with the devices that touch this one.
//
// At a tap, each greeting has a summary of each of the device's fleets. If the two agree, as
// they do between devices that have met, nothing more is sent. Otherwise a side that sees that
// the peer lacks its certificate sends that, a side that carries a newer certificate for the peer
// offers that, and each side asks for the revocations that it lacks.
// Requests and incoming channels wait for a certificate that is on its way.
package fleet

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/node/journal"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// StreamPrefix starts the names of this package's streams.
const StreamPrefix = "fleet/"

const (
	certificateName = StreamPrefix + "certificate"
	renewalName     = StreamPrefix + "renewal"
	catchUpName     = StreamPrefix + "news"
	swapName        = StreamPrefix + "revocations"

	// maxExchanges is how many such streams each side may start in one session and link.
	maxExchanges = 64
)

// A Store keeps what this device has heard of its fleets. A change counts at once, and Save makes it last.
type Store interface {
	// Change replaces a fleet by what edit returns, and reports false if that is nil. It does not block.
	Change(key cert.FleetKey, edit func(*trust.Fleet, trust.Clock) *trust.Fleet) bool
	// Revoke adds revocations, and returns those that were new.
	Revoke(cert.FleetKey, []cert.Revocation) ([]cert.Revocation, error)
	// Adopt makes a renewal this device's certificate, and stores it, if the rules allow.
	Adopt(*cert.Certificate) error

	Save() error
	// Unsaved reports whether Save has anything to do.
	Unsaved() bool
	// SavedRevocations returns those that would outlast a restart, and whether the last Save failed.
	SavedRevocations(cert.FleetKey) (_ cert.Revocations, failed bool)
}

// A Host is the node that an Exchanger works for. Only OwnID and Known take no lock.
type Host interface {
	OwnID() string
	Known() trust.Known
	// TrustChanged has every grant checked again, after a change in the Store.
	TrustChanged()
	// Recheck does the same after a change that is of no interest to clients.
	Recheck()
	// Await calls done now and after each change, until it is true.
	Await(ctx context.Context, done func() bool) error
}

// An Exchanger does a node's part in its fleets. Except for Take, its methods may be called with
// the host's lock held.
type Exchanger struct {
	host    Host
	store   Store
	journal journal.Journal
	saver   *saver

	mu       sync.Mutex // taken after the host's lock, and before a session's
	sessions map[session.Carrier]*progress
}

// progress is what one session has done about fleets.
type progress struct {
	shown    map[cert.FleetKey]exchange.Digest    // this side's certificate, until the peer has it
	rejected map[cert.FleetKey]exchange.Digest    // the peer's certificate, if it was no good
	offered  map[cert.FleetKey][2]exchange.Digest // the last renewal, and the peer's revocations then
	compared map[cert.FleetKey][2]exchange.Digest // the revocations that were last asked about

	exchanging int // streams of revocations that are open
	renewing   int // offers that the peer has yet to answer

	newSummary     bool      // ForgetLeaver has yet to see the peer's summary
	started, taken int       // streams on this link
	waitUntil      time.Time // for a certificate; zero until one is due
}

// open returns nil if no stream can be opened now.
func (p *progress) open(c session.Carrier, r session.Request) *session.Stream {
	if p.started == maxExchanges {
		return nil
	}
	r.Kind = session.BetweenDaemons
	st, err := c.Open(r)
	if err != nil {
		return nil
	}
	p.started++
	return st
}

// New returns an Exchanger that follows no session yet.
func New(host Host, store Store, j journal.Journal) *Exchanger {
	e := &Exchanger{host: host, store: store, journal: j, sessions: map[session.Carrier]*progress{}}
	e.saver = &saver{store: store, journal: j.Fleet, saved: host.Recheck}
	return e
}

// A view is one of this device's fleets, and what this device and a peer say of it.
type view struct {
	exchange.Fellows
	fleet        *trust.Fleet
	clock        trust.Clock
	ours, theirs exchange.Summary
	hasTheirs    bool // this device has the certificate that the peer announces
}

// views returns what this device has to tell a peer of each of its fleets.
func (e *Exchanger) views(peerID string) []view {
	if peerID == "" {
		return nil
	}
	var list []view
	known := e.host.Known()
	for _, f := range known.Fleets {
		v := view{Fellows: exchange.Fellows{Key: f.Key, OwnID: e.host.OwnID(), PeerID: peerID}, fleet: f, clock: known.Clock}
		v.ours = v.Summary(f.Own, f.Member(peerID), e.announcedRevocations(v))
		list = append(list, v)
	}
	return list
}

// announcedRevocations is the digest of the stored revocations, so that a peer counts this device
// as up to date only once a restart cannot undo that. While the disk refuses new revocations, the
// digest is that of no set. Peers then ask, and so learn of those revocations all the same.
func (e *Exchanger) announcedRevocations(v view) exchange.Digest {
	saved, failed := e.store.SavedRevocations(v.Key)
	announced := v.RevocationsDigest(saved)
	if !failed {
		return announced
	}
	current := v.RevocationsDigest(v.fleet.Revocations())
	if current == announced {
		return announced
	}
	current[0] = ^current[0]
	return current
}

// may asks the gate about a matter of one fleet.
func (e *Exchanger) may(v view, purpose trust.Purpose) bool {
	peer := trust.Applicant{ID: v.PeerID, Stage: trust.Settled, KnowsFleetKey: v.theirs.Unmet}
	want := trust.Want{Purpose: purpose, Fleet: v.Key, Target: trust.Target{Anyone: true}}
	_, err := trust.Decide(e.host.Known(), peer, want)
	return err == nil
}

// shared returns the fleets that both devices say they belong to.
func (e *Exchanger) shared(c session.Carrier) []view {
	var list []view
	for _, v := range e.views(c.Peer().ID) {
		theirs, found := v.Find(c.PeerSummary())
		if found {
			v.theirs = theirs
			v.hasTheirs = !v.ours.Unmet && v.ours.Peers == theirs.Own
			list = append(list, v)
		}
	}
	return list
}

// Shares reports whether a peer says that it belongs to a fleet of this device's.
func (e *Exchanger) Shares(c session.Carrier) bool { return len(e.shared(c)) > 0 }

// Summary returns what a greeting tells a peer of this device's fleets. It takes no lock.
func (e *Exchanger) Summary(peerID string) []byte {
	var summary []byte
	for _, v := range e.views(peerID) {
		summary = v.ours.Append(summary)
	}
	return summary
}

// Follow notes a change of a session, and reports whether the peer has sent a new summary.
func (e *Exchanger) Follow(c session.Carrier, change session.Change) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if c.Err() != nil {
		delete(e.sessions, c)
		return false
	}
	linked := change == session.Began || change == session.Resumed
	if !linked && change != session.Summarised {
		return false
	}
	p := e.sessions[c]
	if p == nil {
		p = &progress{
			shown:    map[cert.FleetKey]exchange.Digest{},
			rejected: map[cert.FleetKey]exchange.Digest{},
			offered:  map[cert.FleetKey][2]exchange.Digest{},
			compared: map[cert.FleetKey][2]exchange.Digest{},
		}
		e.sessions[c] = p
	}
	if linked {
		p.started, p.taken = 0, 0
		p.waitUntil = time.Time{}
		e.saver.saveSoon() // The disk may have room again.
	}
	p.newSummary = true
	return true
}

// ForgetLeaver drops the certificates of fleets that a peer no longer claims, and reports whether
// there were any. It waits for an announced certificate first, so that a peer which has moved from
// one of this device's fleets to the other is never a stranger in between.
func (e *Exchanger) ForgetLeaver(c session.Carrier) (forgot bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	p := e.sessions[c]
	if p == nil || !p.newSummary || e.awaitsCertificate(c) {
		return false
	}
	p.newSummary = false
	for _, v := range e.views(c.Peer().ID) {
		_, stays := v.Find(c.PeerSummary())
		if stays || v.fleet.Member(v.PeerID) == nil {
			continue
		}
		e.journal.Fleet.Record("peer left the fleet", v.PeerID, keyField(v.Key))
		e.store.Change(v.Key, func(f *trust.Fleet, _ trust.Clock) *trust.Fleet { return f.Without(v.PeerID) })
		e.saver.saveSoon()
		forgot = true
	}
	return forgot
}

// NoteClock keeps the reading of a synchronised clock now and then, for after a power cut.
func (e *Exchanger) NoteClock() {
	known := e.host.Known()
	for _, f := range known.Fleets {
		if known.Clock.Synchronised && e.store.Change(f.Key, (*trust.Fleet).WithClock) {
			e.saver.saveSoon()
		}
	}
}

// SendDue sends a linked peer the summary, certificates and revocations that it lacks.
func (e *Exchanger) SendDue(c session.Carrier) {
	e.mu.Lock()
	defer e.mu.Unlock()
	p, peer := e.sessions[c], c.Peer()
	if p == nil || peer.Waiting {
		return
	}
	c.SendSummary(e.Summary(peer.ID))
	for _, v := range e.shared(c) {
		e.showCertificate(c, p, v)
		e.offerRenewal(c, p, v)
		e.compareRevocations(c, p, v)
	}
	e.timeCertificate(c, p)
}

// Take serves a stream that the peer opened, and reports false if its name is not a fleet's.
func (e *Exchanger) Take(st *session.Stream) bool {
	switch st.Name() {
	case certificateName:
		go e.takeCertificate(st)
	case renewalName:
		go e.takeRenewal(st)
	case catchUpName, swapName:
		go e.answerRevocations(st)
	default:
		return false
	}
	return true
}

// accept accepts a fleet's stream, and returns its session's progress. It returns nil if the stream
// has broken, or the peer has opened too many.
func (e *Exchanger) accept(st *session.Stream) *progress {
	e.mu.Lock()
	defer e.mu.Unlock()
	p := e.sessions[st.Carrier()]
	if p == nil || p.taken == maxExchanges {
		st.Reset(session.TooMany)
		return nil
	}
	p.taken++
	if st.Accept() != nil {
		return nil
	}
	return p
}

// admit returns the shared fleet that a stream is about, if the gate lets the peer exchange its
// news. Otherwise admit resets the stream. It waits for a certificate that is on its way.
func (e *Exchanger) admit(st *session.Stream, isMeant func(view) bool) (meant view, admitted bool) {
	_ = e.host.Await(st.Writable(), func() bool { // If the stream breaks, nothing is admitted.
		isLastChance := !e.AwaitsCertificate(st.Carrier())
		for _, v := range e.shared(st.Carrier()) {
			if isMeant(v) && e.may(v, trust.ExchangeNews) {
				meant, admitted = v, true
			}
		}
		return admitted || isLastChance
	})
	if !admitted {
		st.Reset(session.NotPaired)
	}
	return meant, admitted
}

// Save stores what has changed. If the disk refuses, the Exchanger goes on trying.
func (e *Exchanger) Save() error { return e.saver.save() }

func keyField(key cert.FleetKey) slog.Attr { return slog.String("owner", key.String()) }
