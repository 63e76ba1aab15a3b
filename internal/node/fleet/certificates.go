package fleet

import (
	"io"
	"log/slog"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/node/journal"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// certificateWait is how long an announced certificate is waited for on one link.
const certificateWait = 10 * time.Second

// showCertificate sends this device's certificate, once, if the peer lacks it and may see it.
// The lock must be held.
func (e *Exchanger) showCertificate(c session.Carrier, p *progress, v view) {
	if v.theirs.Peers == v.ours.Own {
		delete(p.shown, v.Key)
		return
	}
	if p.shown[v.Key] == v.ours.Own || !e.may(v, trust.SeeCertificate) {
		return
	}
	if p.open(c, session.Request{Name: certificateName, Data: v.fleet.Own.Raw(), Last: true}) != nil {
		p.shown[v.Key] = v.ours.Own
	}
}

// expectsCertificate reports whether a peer has announced a certificate that this device has
// neither stored nor rejected, or is about to get a renewal. The lock must be held.
func (e *Exchanger) expectsCertificate(c session.Carrier) bool {
	p := e.sessions[c]
	if p == nil {
		p = new(progress)
	}
	return p.renewing > 0 || slices.ContainsFunc(e.shared(c), func(v view) bool {
		rejected, hasRejected := p.rejected[v.Key]
		if !v.hasTheirs {
			return !hasRejected || rejected != v.theirs.Own
		}
		renewal, _ := p.renewalFor(c, v)
		return renewal != nil
	})
}

// timeCertificate starts or stops the wait for the peer's certificate. The lock must be held.
func (e *Exchanger) timeCertificate(c session.Carrier, p *progress) {
	switch {
	case !e.expectsCertificate(c):
		p.waitUntil = time.Time{}
	case p.waitUntil.IsZero():
		p.waitUntil = time.Now().Add(certificateWait)
		time.AfterFunc(certificateWait, e.host.Recheck)
	}
}

// AwaitsCertificate reports whether a peer's announced certificate may still come.
func (e *Exchanger) AwaitsCertificate(c session.Carrier) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.awaitsCertificate(c)
}

func (e *Exchanger) awaitsCertificate(c session.Carrier) bool {
	if !e.expectsCertificate(c) {
		return false
	}
	p := e.sessions[c]
	timed := p != nil && !p.waitUntil.IsZero() && !c.Peer().Waiting
	return !timed || time.Now().Before(p.waitUntil)
}

// readCertificate accepts a stream, and returns the bytes up to its end, or nil.
func (e *Exchanger) readCertificate(st *session.Stream) []byte {
	if e.accept(st) == nil {
		return nil
	}
	raw, err := io.ReadAll(io.LimitReader(st, cert.MaxLen+1))
	if err != nil || len(raw) == 0 || len(raw) > cert.MaxLen {
		st.Reset(session.Aborted)
		return nil
	}
	return raw
}

// takeCertificate reads the certificate that the peer shows. The certificate counts only if the
// peer's summary announces it, since a resumed session may bring one that is out of date.
func (e *Exchanger) takeCertificate(st *session.Stream) {
	raw := e.readCertificate(st)
	if raw == nil {
		return
	}
	defer st.CloseWrite()
	for _, v := range e.shared(st.Carrier()) {
		isAnnounced := v.CertificateDigest(raw) == v.theirs.Own
		if !isAnnounced || v.hasTheirs {
			continue
		}
		if err := e.remember(v, raw); err != nil {
			e.reject(st.Carrier(), v, err)
		}
	}
}

// remember stores a peer's certificate, if the fleet key has signed it for that peer.
func (e *Exchanger) remember(v view, raw []byte) error {
	c, err := cert.Parse(raw)
	if err != nil {
		return err
	}
	e.store.Change(v.Key, func(f *trust.Fleet, clock trust.Clock) *trust.Fleet {
		f, err = f.WithShown(c, v.PeerID, clock)
		return f
	})
	if err != nil {
		return err
	}
	e.journal.Fleet.Record("certificate shown", c.ID(), termsFields(c)...)
	e.host.TrustChanged()
	e.saver.saveQuietly()
	return nil
}

func termsFields(c *cert.Certificate) []slog.Attr {
	return []slog.Attr{
		keyField(c.FleetKey()),
		slog.String("name", c.Name()),
		slog.String("allow", string(c.Allow())),
		slog.Int64("serial", c.Signed().UnixNano()),
	}
}

func (e *Exchanger) reject(c session.Carrier, v view, why error) {
	e.journal.StrangersTaps.Record("certificate refused", v.PeerID, journal.Reason(why))
	e.mu.Lock()
	if p := e.sessions[c]; p != nil {
		p.rejected[v.Key] = v.theirs.Own
	}
	e.mu.Unlock()
	e.host.Recheck()
}
