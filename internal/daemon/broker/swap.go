package broker

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// savePeriod spaces the writes while many revocations arrive.
const savePeriod = time.Second

// startSwap begins to swap revocations if the two sides' differ, one fleet at a time. It does
// not try again while they stay as they were. The lock must be held.
func (b *Broker) startSwap(s *session.Session, v *visit, f sharedFleet) {
	pair := [2]exchange.Digest{f.ours.Revocations, f.theirs.Revocations}
	bothShown := f.ours.Peers == f.theirs.Own && (f.theirs.Peers == f.ours.Own || v.shown[f.Owner] == f.ours.Own)
	if pair[0] == pair[1] || pair == v.compared[f.Owner] || !bothShown || v.swapping || v.started == maxExchanges {
		return
	}
	st, err := s.Open(session.Request{Name: revocationsName, Kind: session.BetweenDaemons, Data: f.ours.Hint[:]})
	if err != nil {
		return
	}
	v.compared[f.Owner], v.swapping, v.started = pair, true, v.started+1
	go func() {
		b.swap(st, f)
		b.update(func() {
			v.swapping = false
			b.followFleets(s)
		})
	}()
}

// answerRevocations takes part in a swap with a peer that has shown a certificate of the fleet.
// That may be expired or revoked: whoever brings a revocation, the owner has signed it.
func (b *Broker) answerRevocations(st *session.Stream) {
	if !b.acceptExchange(st) {
		return
	}
	var hint exchange.Hint
	s := st.Session()
	_, err := io.ReadFull(st, hint[:])
	if err == nil {
		err = b.await(st.Writable(), func() bool { return !b.expectsCertificate(s) })
	}
	for _, f := range b.sharedFleets(s) {
		if err == nil && f.theirs.Hint == hint && f.fleet.Members[f.PeerID] != nil {
			b.swap(st, f)
			return
		}
	}
	st.Reset(session.NotPaired)
}

func (b *Broker) swap(st *session.Stream, f sharedFleet) {
	var savedAt time.Time
	var unsaved bool
	var overLimit error
	err := f.SwapRevocations(context.Background(), st, f.fleet.Revocations, func(batch []cert.Revocation) {
		added, err := b.config.State.Fleets.Revoke(f.Owner, batch)
		if overLimit = cmp.Or(overLimit, err); len(added) == 0 {
			return
		}
		b.trustChanged()
		for _, r := range added {
			b.recordRevocation(b.journal.fleet, f.fleet, r, slog.String("from", f.PeerID))
		}
		if unsaved = time.Since(savedAt) < savePeriod; !unsaved {
			b.saveFleets()
			savedAt = time.Now()
		}
	})
	if unsaved {
		b.saveFleets()
	}
	if err = cmp.Or(overLimit, err); err != nil {
		b.record(b.journal.fleet, "revocations not swapped", f.PeerID, reasonOf(err))
	}
}
