package fleet

import (
	"context"
	"log/slog"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/node/journal"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// renewalFor returns the certificate that this device is to offer a peer now, or nil. An offer is
// made again once the peer has other revocations, since the peer may have refused the certificate
// for lack of one.
func (p *progress) renewalFor(c session.Carrier, v view) (_ *cert.Certificate, offer [2]exchange.Digest) {
	carried := v.fleet.Carried(v.PeerID)
	if carried == nil || !v.hasTheirs || !c.Peer().Can.Renewals || p.started == maxExchanges {
		return nil, offer
	}
	offer = [2]exchange.Digest{v.CertificateDigest(carried.Raw()), v.theirs.Revocations}
	if p.offered[v.Key] == offer || v.fleet.Judge(carried, v.clock) != trust.Member {
		return nil, offer
	}
	return carried, offer
}

// offerRenewal gives a peer the certificate that this device carries for it. The lock must be held.
func (e *Exchanger) offerRenewal(c session.Carrier, p *progress, v view) {
	carried, offer := p.renewalFor(c, v)
	if carried == nil || p.renewing > 0 {
		return
	}
	st := p.open(c, session.Request{Name: renewalName, Data: carried.Raw(), Last: true})
	if st == nil {
		return
	}
	p.offered[v.Key] = offer
	p.renewing++
	go func() {
		// A peer that adopts the certificate announces it before it finishes the stream.
		_, err := st.Peek(context.Background())
		if err != nil {
			e.journal.Fleet.Record("renewal not adopted", v.PeerID, keyField(v.Key), journal.Reason(err))
		}
		st.CloseRead()
		e.mu.Lock()
		p.renewing--
		e.mu.Unlock()
		e.host.Recheck()
	}()
}

// takeRenewal adopts the certificate that a member has brought for this device, if the rules allow.
func (e *Exchanger) takeRenewal(st *session.Stream) {
	raw := e.readCertificate(st)
	if raw == nil {
		return
	}
	carrier := st.Carrier().Peer().ID
	c, err := cert.Parse(raw)
	if err == nil {
		if _, admitted := e.admit(st, func(v view) bool { return v.Key == c.FleetKey() }); !admitted {
			return
		}
		err = e.store.Adopt(c)
	}
	if err != nil {
		e.journal.Fleet.Record("renewal refused", carrier, journal.Reason(err))
		st.Reset(session.Refused)
		return
	}
	RecordRenewal(e.journal.Main, c, slog.String("from", carrier))
	e.host.TrustChanged()
	st.CloseWrite()
}

// RecordRenewal writes the line for a certificate that this device has adopted. source says who brought it.
func RecordRenewal(to journal.Section, c *cert.Certificate, source slog.Attr) {
	expires := "never"
	if !c.Expires().IsZero() {
		expires = c.Expires().Format(time.RFC3339)
	}
	to.Info("certificate renewed", append(termsFields(c), slog.String("expires", expires), source)...)
}
