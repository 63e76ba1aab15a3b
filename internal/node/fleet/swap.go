package fleet

import (
	"context"
	"io"
	"log/slog"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/node/journal"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// savePeriod spaces the writes while many revocations arrive.
const savePeriod = time.Second

// maySwap asks the gate.
func (e *Exchanger) maySwap(v view) bool {
	peer := trust.Applicant{ID: v.PeerID, Stage: trust.Settled}
	want := trust.Want{Purpose: trust.SwapRevocations, Fleet: v.Key, Target: trust.Target{Anyone: true}}
	_, err := trust.Decide(e.host.Known(), peer, want)
	return err == nil
}

// startSwap begins to swap revocations if the two sides' differ, one fleet at a time. It does
// not try again while the revocations stay as they were. The lock must be held.
func (e *Exchanger) startSwap(c session.Carrier, p *progress, v view) {
	digests := [2]exchange.Digest{v.ours.Revocations, v.theirs.Revocations}
	if digests[0] == digests[1] || digests == p.compared[v.Key] {
		return
	}
	haveTheirs := v.ours.Peers == v.theirs.Own
	sentOurs := v.theirs.Peers == v.ours.Own || p.shown[v.Key] == v.ours.Own
	if !haveTheirs || !sentOurs || p.swapping || p.started == maxExchanges || !e.maySwap(v) {
		return
	}
	st, err := c.Open(session.Request{Name: revocationsName, Kind: session.BetweenDaemons, Data: v.ours.Hint[:]})
	if err != nil {
		return
	}
	p.compared[v.Key] = digests
	p.swapping = true
	p.started++
	go func() {
		e.swap(st, v)
		e.mu.Lock()
		p.swapping = false
		e.mu.Unlock()
		e.host.Recheck()
	}()
}

// answerSwap takes part in a swap that the peer has begun.
func (e *Exchanger) answerSwap(st *session.Stream) {
	if !e.accept(st) {
		return
	}
	var hint exchange.Hint
	_, err := io.ReadFull(st, hint[:])
	if err == nil {
		err = e.host.Await(st.Writable(), func() bool { return !e.AwaitsCertificate(st.Carrier()) })
	}
	for _, v := range e.shared(st.Carrier()) {
		if err == nil && v.theirs.Hint == hint && e.maySwap(v) {
			e.swap(st, v)
			return
		}
	}
	st.Reset(session.NotPaired)
}

func (e *Exchanger) swap(st *session.Stream, v view) {
	var savedAt time.Time
	var unsaved bool
	var overLimit error
	err := v.SwapRevocations(context.Background(), st, v.fleet.Revocations(), func(batch []cert.Revocation) {
		added, err := e.store.Revoke(v.Key, batch)
		if err != nil {
			overLimit = err
		}
		if len(added) == 0 {
			return
		}
		e.host.TrustChanged()
		for _, r := range added {
			RecordRevocation(e.journal.Fleet, v.fleet, r, slog.String("from", v.PeerID))
		}
		unsaved = time.Since(savedAt) < savePeriod
		if !unsaved {
			e.Save()
			savedAt = time.Now()
		}
	})
	if unsaved {
		e.Save()
	}
	if overLimit != nil {
		err = overLimit
	}
	if err != nil {
		e.journal.Fleet.Record("revocations not swapped", v.PeerID, journal.Reason(err))
	}
}

// RecordRevocation writes the line for a new revocation. source says who brought it.
func RecordRevocation(to journal.Section, f *trust.Fleet, r cert.Revocation, source slog.Attr) {
	attrs := []slog.Attr{slog.String("peer", r.ID), keyField(f.Key), slog.Int64("serial", r.UpTo.UnixNano()), source}
	if c := f.Member(r.ID); c != nil {
		attrs = append(attrs, slog.String("label", c.Name()))
	}
	to.Info("certificate revoked", attrs...)
}
