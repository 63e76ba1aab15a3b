package broker

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// At a tap, each greeting has a summary of each of the device's fleets. If the two agree, as
// they do between devices that have met, nothing more is sent. Otherwise a side that sees that
// the peer lacks its certificate sends that, and the session's opener starts a swap of
// revocations. Requests and incoming channels wait for a certificate that is on its way.
const (
	certificateName = "fleet/certificate"
	revocationsName = "fleet/revocations"

	// certificateWait is how long an announced certificate is waited for on one link.
	certificateWait = 10 * time.Second
	// maxExchanges is how many certificates and swaps each side may start in one session and link.
	maxExchanges = 64
)

// A visit is what one session has done about fleets. Broker.mu guards it.
type visit struct {
	shown    map[cert.Owner]exchange.Digest    // this side's certificate, until the peer has it
	rejected map[cert.Owner]exchange.Digest    // the peer's, if it was no good
	compared map[cert.Owner][2]exchange.Digest // the revocations for which a swap was last begun
	swapping bool

	started, taken int       // exchanges on this link
	waitUntil      time.Time // for a certificate; zero until one is due
}

// A sharedFleet is one that both devices say they belong to.
type sharedFleet struct {
	exchange.Meeting
	fleet        *store.Fleet
	ours, theirs exchange.Summary
}

// summarise returns what this device has to tell a peer of each of its fleets. It takes no lock.
func (b *Broker) summarise(peerID string) (list []sharedFleet) {
	for _, f := range b.config.State.Fleets.Joined() {
		if m := (exchange.Meeting{Owner: f.Owner, OwnID: b.config.State.ID(), PeerID: peerID}); peerID != "" {
			list = append(list, sharedFleet{Meeting: m, fleet: f, ours: m.Summary(f.Own, f.Members[peerID], f.Revocations)})
		}
	}
	return list
}

func (o observer) Summary(id string) (summary []byte) {
	for _, f := range o.summarise(id) {
		summary = f.ours.Append(summary)
	}
	return summary
}

func (b *Broker) sharedFleets(s *session.Session) (shared []sharedFleet) {
	for _, f := range b.summarise(s.Peer().ID) {
		var found bool
		if f.theirs, found = f.Find(s.PeerSummary()); found {
			shared = append(shared, f)
		}
	}
	return shared
}

// followSession keeps a session's visit. The lock must be held.
func (b *Broker) followSession(s *session.Session, change session.Change) {
	if s.Err() != nil {
		delete(b.visits, s)
		return
	}
	if change != session.Began && change != session.Resumed && change != session.Summarised {
		return
	}
	if b.visits[s] == nil {
		b.visits[s] = &visit{shown: map[cert.Owner]exchange.Digest{}, rejected: map[cert.Owner]exchange.Digest{}, compared: map[cert.Owner][2]exchange.Digest{}}
	}
	if v := b.visits[s]; change != session.Summarised {
		v.started, v.taken, v.waitUntil = 0, 0, time.Time{}
	}
	for _, f := range b.summarise(s.Peer().ID) {
		if _, stays := f.Find(s.PeerSummary()); !stays && f.fleet.Members[f.PeerID] != nil {
			b.record(b.journal.fleet, "peer left the fleet", f.PeerID, slog.String("owner", f.Owner.String()))
			b.config.State.Fleets.Forget(f.Owner, f.PeerID)
			b.trustChanges++
			go b.saveFleets()
		}
	}
	b.recheckTrustLocked()
}

// followFleets sends a linked peer what is due. The lock must be held.
func (b *Broker) followFleets(s *session.Session) {
	v, peer := b.visits[s], s.Peer()
	if v == nil || peer.Waiting {
		return
	}
	s.SendSummary(observer{b}.Summary(peer.ID))
	for _, f := range b.sharedFleets(s) {
		switch owner := f.Owner; {
		case f.theirs.Peers == f.ours.Own:
			delete(v.shown, owner)
		case v.shown[owner] != f.ours.Own && v.started < maxExchanges:
			if _, err := s.Open(session.Request{Name: certificateName, Kind: session.BetweenDaemons, Data: f.fleet.Own.Raw, Last: true}); err == nil {
				v.shown[owner], v.started = f.ours.Own, v.started+1
			}
		}
		if peer.Opener {
			b.startSwap(s, v, f)
		}
	}
	if !b.expectsCertificate(s) {
		v.waitUntil = time.Time{}
	} else if v.waitUntil.IsZero() {
		v.waitUntil = time.Now().Add(certificateWait)
		time.AfterFunc(certificateWait, b.notify)
	}
}

func (b *Broker) expectsCertificate(s *session.Session) bool {
	return slices.ContainsFunc(b.sharedFleets(s), func(f sharedFleet) bool {
		v := b.visits[s]
		return f.theirs.Own != f.ours.Peers && (v == nil || v.rejected[f.Owner] != f.theirs.Own)
	})
}

// awaitsCertificate reports whether it is too early to say who a peer is. The lock must be held.
func (b *Broker) awaitsCertificate(c session.Carrier) bool {
	s, ok := c.(*session.Session)
	if !ok || !b.expectsCertificate(s) || b.config.State.Paired.Has(s.Peer().ID) {
		return false
	}
	v := b.visits[s]
	return v == nil || v.waitUntil.IsZero() || s.Peer().Waiting || time.Now().Before(v.waitUntil)
}

// acceptExchange accepts a fleet's stream, unless the peer has opened too many.
func (b *Broker) acceptExchange(st *session.Stream) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	v := b.visits[st.Session()]
	if v == nil || v.taken == maxExchanges {
		st.Reset(session.TooMany)
		return false
	}
	v.taken++
	return st.Accept() == nil
}

// takeCertificate reads the one that the peer shows. It counts only if the peer's summary
// announces it, since a resumed session may bring one that is out of date.
func (b *Broker) takeCertificate(st *session.Stream) {
	if !b.acceptExchange(st) {
		return
	}
	raw, err := io.ReadAll(io.LimitReader(st, cert.MaxLen+1))
	if err != nil || len(raw) > cert.MaxLen {
		st.Reset(session.Aborted)
		return
	}
	defer st.CloseWrite()
	s := st.Session()
	for _, f := range b.sharedFleets(s) {
		if f.CertificateDigest(&cert.Certificate{Raw: raw}) != f.theirs.Own {
			continue
		}
		c, err := cert.Parse(raw)
		if err == nil && (c.Owner != f.Owner || c.ID != f.PeerID) {
			err = errors.New("it has another owner, or is another device's")
		}
		if err != nil {
			b.reject(s, f, err)
		} else if f.ours.Peers != f.theirs.Own {
			b.meetMember(c)
		}
	}
}

func (b *Broker) reject(s *session.Session, f sharedFleet, why error) {
	b.record(b.journal.taps, "certificate refused", f.PeerID, reasonOf(why))
	b.update(func() {
		if v := b.visits[s]; v != nil {
			v.rejected[f.Owner] = f.theirs.Own
		}
	})
}

func (b *Broker) meetMember(c *cert.Certificate) {
	b.config.State.Fleets.Meet(c)
	b.record(b.journal.fleet, "certificate shown", c.ID,
		slog.String("owner", c.Owner.String()), slog.String("name", c.Name), slog.String("allow", string(c.Allow)), slog.Int64("serial", c.Signed.UnixNano()))
	b.trustChanged()
	b.saveFleets()
}

// whyNoMember returns a clause that says why this device's certificate means nothing to a peer, or "".
func (b *Broker) whyNoMember(s *session.Session) string {
	switch problems := b.config.State.Problems(); {
	case len(b.config.State.Fleets.Joined()) > 0 && len(b.sharedFleets(s)) == 0:
		return ", and it has another owner than this device's certificate, or none; see nfcsec fleet status on both"
	case len(problems) > 0:
		return fmt.Sprintf(", and here %s", problems[0])
	}
	return ""
}
