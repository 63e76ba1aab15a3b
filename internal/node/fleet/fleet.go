// Package fleet exchanges certificates and revocations with the devices that touch this one.
//
// At a tap, each greeting has a summary of each of the device's fleets. If the two agree, as
// they do between devices that have met, nothing more is sent. Otherwise a side that sees that
// the peer lacks its certificate sends that, and the session's opener starts a swap of
// revocations. Requests and incoming channels wait for a certificate that is on its way.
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
	revocationsName = StreamPrefix + "revocations"

	// maxExchanges is how many certificates and swaps each side may start in one session and link.
	maxExchanges = 64
)

// A Store keeps what this device has heard of its fleets. A change counts at once, and Save makes it last.
type Store interface {
	// Change replaces a fleet by what edit returns, unless that is nil.
	Change(key cert.FleetKey, edit func(*trust.Fleet) *trust.Fleet)
	// Revoke adds revocations, and returns those that were new.
	Revoke(cert.FleetKey, []cert.Revocation) ([]cert.Revocation, error)
	Save() error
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

	mu       sync.Mutex // taken after the host's lock, and before a session's
	sessions map[session.Carrier]*progress
}

// progress is what one session has done about fleets.
type progress struct {
	shown    map[cert.FleetKey]exchange.Digest    // this side's certificate, until the peer has it
	rejected map[cert.FleetKey]exchange.Digest    // the peer's certificate, if it was no good
	compared map[cert.FleetKey][2]exchange.Digest // the revocations for which a swap was last begun
	swapping bool

	newSummary     bool      // ForgetLeaver has yet to see the peer's summary
	started, taken int       // exchanges on this link
	waitUntil      time.Time // for a certificate; zero until one is due
}

// New returns an Exchanger that follows no session yet.
func New(host Host, store Store, j journal.Journal) *Exchanger {
	return &Exchanger{host: host, store: store, journal: j, sessions: map[session.Carrier]*progress{}}
}

// A view is one of this device's fleets, and what this device and a peer say of it.
type view struct {
	exchange.Fellows
	fleet        *trust.Fleet
	ours, theirs exchange.Summary
}

// views returns what this device has to tell a peer of each of its fleets.
func (e *Exchanger) views(peerID string) []view {
	if peerID == "" {
		return nil
	}
	var list []view
	for _, f := range e.host.Known().Fleets {
		fellows := exchange.Fellows{Key: f.Key, OwnID: e.host.OwnID(), PeerID: peerID}
		ours := fellows.Summary(f.Own, f.Member(peerID), f.Revocations())
		list = append(list, view{Fellows: fellows, fleet: f, ours: ours})
	}
	return list
}

// shared returns the fleets that both devices say they belong to.
func (e *Exchanger) shared(c session.Carrier) []view {
	var list []view
	for _, v := range e.views(c.Peer().ID) {
		theirs, found := v.Find(c.PeerSummary())
		if found {
			v.theirs = theirs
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
			compared: map[cert.FleetKey][2]exchange.Digest{},
		}
		e.sessions[c] = p
	}
	if linked {
		p.started, p.taken = 0, 0
		p.waitUntil = time.Time{}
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
		e.store.Change(v.Key, func(f *trust.Fleet) *trust.Fleet { return f.Without(v.PeerID) })
		go e.Save()
		forgot = true
	}
	return forgot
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
		p.showCertificate(c, v)
		if peer.Opener {
			e.startSwap(c, p, v)
		}
	}
	e.timeCertificate(c, p)
}

// Take serves a stream that the peer opened, and reports false if its name is not a fleet's.
func (e *Exchanger) Take(st *session.Stream) bool {
	switch st.Name() {
	case certificateName:
		go e.takeCertificate(st)
	case revocationsName:
		go e.answerSwap(st)
	default:
		return false
	}
	return true
}

// accept accepts a fleet's stream, unless the peer has opened too many.
func (e *Exchanger) accept(st *session.Stream) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	p := e.sessions[st.Carrier()]
	if p == nil || p.taken == maxExchanges {
		st.Reset(session.TooMany)
		return false
	}
	p.taken++
	return st.Accept() == nil
}

// Save stores what peers have said. If that fails, the peers say it again after a restart.
func (e *Exchanger) Save() {
	if err := e.store.Save(); err != nil {
		e.journal.Fleet.Warn("fleet not stored", journal.Reason(err))
	}
}

func keyField(key cert.FleetKey) slog.Attr { return slog.String("owner", key.String()) }
