package broker

import (
	"context"
	"errors"
	"log/slog"
	"os"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

var (
	errOlderPeer = fault.New(fault.Refused, "this device requires post-quantum keys, and the peer's nfcsecd is too old for them; upgrade it, or turn require_post_quantum off here")
	errNoHybrid  = fault.New(fault.Refused, "this device requires post-quantum keys, and the peer uses a suite that has none; use --suite noise on both sides")
)

func (o observer) OwnID() string { return o.config.State.ID() }

func (o observer) PairKey(id string) (*hybrid.Key, bool) {
	return o.config.State.PairKeys.Use(id), o.wantsPairKey(id)
}

func (o observer) KeepPairKey(id string, key hybrid.Key) {
	o.config.State.PairKeys.Put(id, key, o.trust.Knows(id))
	go o.savePairKeys()
}

func (b *Broker) wantsPairKey(id string) bool {
	return b.settings.Load().RequirePostQuantum || b.trust.Knows(id)
}

// followPairKey has a session get a pair key once its peer is trusted, or has announced a certificate.
func (b *Broker) followPairKey(s *session.Session) {
	if p := s.Peer(); !p.PostQuantum && (b.wantsPairKey(p.ID) || len(b.sharedFleets(s)) > 0) {
		s.NeedPairKey()
	}
}

// checkPostQuantum refuses a peer that can have no pair key, if the settings require one.
func (b *Broker) checkPostQuantum(c session.Carrier) error {
	switch s, isSession := c.(*session.Session); {
	case !b.settings.Load().RequirePostQuantum || isSession && s.Peer().CanHavePairKey():
		return nil
	case c.Peer().ID == "":
		return errNoHybrid
	}
	return errOlderPeer
}

// savePairKeys also drops the keys of peers that have lost their trust.
func (b *Broker) savePairKeys() {
	if err := b.config.State.PairKeys.Save(b.trust.Knows); err != nil && !errors.Is(err, os.ErrClosed) {
		b.journal.keys.LogAttrs(context.Background(), slog.LevelWarn, "pair keys not stored", reasonOf(err))
	}
}
