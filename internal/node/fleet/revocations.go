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

// compareRevocations notes whether a peer stores the same revocations, and otherwise asks for those
// that this device lacks. It asks about one fleet at a time, and not again while the digests stay
// as they were. The lock must be held.
func (e *Exchanger) compareRevocations(c session.Carrier, p *progress, v view) {
	if !v.hasTheirs || v.theirs.Unmet || !e.may(v, trust.ExchangeNews) {
		return
	}
	ours := v.RevocationsDigest(v.fleet.Revocations())
	e.noteUpToDate(v, ours)
	if v.theirs.Revocations == ours || p.exchanging > 0 || p.started == maxExchanges {
		return
	}
	if c.Peer().Can.CatchUp {
		e.startCatchUp(c, p, v)
	} else if c.Peer().Opener {
		e.startSwap(c, p, v, ours)
	}
}

func (e *Exchanger) noteUpToDate(v view, ours exchange.Digest) {
	if len(v.fleet.Revocations().List()) == 0 {
		return
	}
	changed := e.store.Change(v.Key, func(f *trust.Fleet, _ trust.Clock) *trust.Fleet {
		isSame := v.theirs.Revocations == ours && v.RevocationsDigest(f.Revocations()) == ours
		return f.WithUpToDate(v.PeerID, isSame)
	})
	if changed {
		e.saver.saveSoon()
	}
}

// startCatchUp is called with the lock held. The peer does the same for what it lacks.
func (e *Exchanger) startCatchUp(c session.Carrier, p *progress, v view) {
	digests := [2]exchange.Digest{v.theirs.Revocations}
	peerHasNone := v.theirs.Revocations == v.RevocationsDigest(cert.Revocations{})
	if peerHasNone || digests == p.compared[v.Key] {
		return
	}
	catchUp, opening := v.NewCatchUp(v.fleet.Revocations())
	e.start(c, p, v, session.Request{Name: catchUpName, Data: opening}, digests, catchUp.Run)
}

// startSwap is startCatchUp for an older peer, with which one stream serves both sides.
func (e *Exchanger) startSwap(c session.Carrier, p *progress, v view, ours exchange.Digest) {
	digests := [2]exchange.Digest{v.theirs.Revocations, ours}
	if digests != p.compared[v.Key] {
		e.start(c, p, v, session.Request{Name: swapName, Data: v.ours.Hint[:]}, digests, swapOf(v))
	}
}

// A fetch runs a dialogue on a stream, and passes the revocations that arrive to take.
type fetch func(ctx context.Context, st *session.Stream, take func([]cert.Revocation)) error

func swapOf(v view) fetch {
	return func(ctx context.Context, st *session.Stream, take func([]cert.Revocation)) error {
		return v.SwapRevocations(ctx, st, v.fleet.Revocations(), take)
	}
}

// start opens a stream and runs a fetch on it. The lock must be held.
func (e *Exchanger) start(c session.Carrier, p *progress, v view, r session.Request, digests [2]exchange.Digest, run fetch) {
	st := p.open(c, r)
	if st == nil {
		return
	}
	p.compared[v.Key] = digests
	p.exchanging++
	go func() {
		defer e.endExchange(p)
		e.fetch(st, v, run)
	}()
}

func (e *Exchanger) endExchange(p *progress) {
	e.mu.Lock()
	p.exchanging--
	e.mu.Unlock()
	e.host.Recheck()
}

// answerRevocations takes part in a catch-up or a swap that the peer has begun.
func (e *Exchanger) answerRevocations(st *session.Stream) {
	p := e.accept(st)
	if p == nil {
		return
	}
	var hint exchange.Hint
	if _, err := io.ReadFull(st, hint[:]); err != nil {
		st.Reset(session.Aborted)
		return
	}
	v, admitted := e.admit(st, func(v view) bool { return v.theirs.Hint == hint })
	if !admitted {
		return
	}
	e.mu.Lock()
	p.exchanging++
	e.mu.Unlock()
	defer e.endExchange(p)
	if st.Name() == swapName {
		e.fetch(st, v, swapOf(v))
		return
	}
	ours := func() cert.Revocations { return e.host.Known().Fleet(v.Key).Revocations() }
	e.recordFailure(v, v.AnswerCatchUp(context.Background(), st, ours))
}

// fetch takes the revocations that a dialogue brings. Each counts at once, and is stored within savePeriod.
func (e *Exchanger) fetch(st *session.Stream, v view, run fetch) {
	var overLimit error
	var savedAt time.Time
	err := run(context.Background(), st, func(batch []cert.Revocation) {
		added, err := e.store.Revoke(v.Key, batch)
		if err != nil {
			overLimit = err
		}
		if len(added) > 0 {
			e.host.TrustChanged()
		}
		for _, r := range added {
			RecordRevocation(e.journal.Fleet, v.fleet, r, slog.String("from", v.PeerID))
		}
		if time.Since(savedAt) < savePeriod {
			e.saver.saveSoon()
			return
		}
		e.saver.saveQuietly()
		savedAt = time.Now()
	})
	e.saver.saveQuietly()
	if overLimit != nil {
		err = overLimit
	}
	e.recordFailure(v, err)
}

func (e *Exchanger) recordFailure(v view, err error) {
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
