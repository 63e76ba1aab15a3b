package broker

import (
	"context"
	"encoding/base64"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// clockCheck is how often a certificate's expiry is looked at, in case the clock has been set.
const clockCheck = time.Minute

var errNoFleet = fault.New(fault.BadRequest, "this device belongs to no fleet; run nfcsec fleet join first")

// JoinFleet makes the certificate in a text this device's. With keep, the device also stays in
// the fleet of another owner.
func (b *Broker) JoinFleet(ctx context.Context, c access.Caller, certificate string, keep bool) error {
	if err := b.mayManage(ctx, c); err != nil {
		return err
	}
	own, err := cert.ParseOne([]byte(certificate))
	if err != nil {
		return fault.New(fault.BadRequest, err.Error())
	}
	return b.changeFleets(c, func() error {
		err := b.config.State.Fleets.Join(own, keep)
		if err == nil {
			b.log.Info("fleet joined", "owner", own.Owner, "name", own.Name, "allow", own.Allow, "uid", c.UID)
		}
		return err
	})
}

// LeaveFleets removes this device's certificates, and ends all that relied on their owners.
func (b *Broker) LeaveFleets(ctx context.Context, c access.Caller) error {
	if err := b.mayManage(ctx, c); err != nil {
		return err
	}
	return b.changeFleets(c, b.config.State.Fleets.Leave)
}

func (b *Broker) changeFleets(c access.Caller, change func() error) error {
	fleets := b.config.State.Fleets
	before := fleets.Joined()
	if err := change(); err != nil {
		return err
	}
	b.Refresh() // A certificate that could not be used is gone.
	b.trustChanged()
	for _, f := range before {
		if fleets.Of(f.Owner).Own == nil {
			b.log.Info("fleet left", "owner", f.Owner, "uid", c.UID)
			b.saveFleets()
		}
	}
	return nil
}

// Revoke takes a revocation in Base64, ends all that relied on its certificates, and returns
// their device's ID.
func (b *Broker) Revoke(ctx context.Context, c access.Caller, revocation string) (id string, _ error) {
	if err := b.mayManage(ctx, c); err != nil {
		return "", err
	}
	raw, _ := base64.StdEncoding.DecodeString(strings.TrimSpace(revocation)) // What is damaged fails below.
	fleets, refusal := b.config.State.Fleets, errNoFleet
	for _, f := range fleets.Joined() {
		r, err := cert.ParseRevocation(raw, f.Owner)
		if err != nil {
			refusal = fault.New(fault.BadRequest, err.Error()+"; see nfcsec fleet status, and use a device of that fleet")
			continue
		}
		if _, err := fleets.Revoke(f.Owner, []cert.Revocation{r}); err != nil {
			return "", err
		}
		b.trustChanged()
		b.recordRevocation(b.log, f, r, userOf(c))
		if err := fleets.Save(); err != nil {
			return "", fmt.Errorf("the revocation holds, but only until the daemon stops: %w", err)
		}
		return r.ID, nil
	}
	return "", refusal
}

func (b *Broker) recordRevocation(to logger, f *store.Fleet, r cert.Revocation, source slog.Attr) {
	attrs := []slog.Attr{slog.String("peer", r.ID), slog.String("owner", f.Owner.String()), slog.Int64("serial", r.UpTo.UnixNano()), source}
	if c := f.Members[r.ID]; c != nil {
		attrs = append(attrs, slog.String("label", c.Name))
	}
	to.LogAttrs(context.Background(), slog.LevelInfo, "certificate revoked", attrs...)
}

// saveFleets stores what peers have said. If that fails, they say it again after a restart.
func (b *Broker) saveFleets() {
	if err := b.config.State.Fleets.Save(); err != nil {
		b.journal.fleet.LogAttrs(context.Background(), slog.LevelWarn, "fleet not stored", reasonOf(err))
	}
}

// Fleets describes those that this device belongs to.
func (b *Broker) Fleets(ctx context.Context, c access.Caller) ([]report.Fleet, error) {
	if err := b.Rights.Allow(ctx, c, access.Use); err != nil {
		return nil, err
	}
	b.Refresh()
	list := []report.Fleet{}
	for _, f := range b.config.State.Fleets.Joined() {
		entry := report.Fleet{
			Owner: f.Owner.String(), Name: f.Own.Name, Allow: string(f.Own.Allow), State: "valid", Signed: f.Own.Signed, Expires: f.Own.Expires,
			Now: f.Now().UTC().Truncate(time.Second), Members: len(f.Members), Revocations: len(f.Revocations.List()),
		}
		if err := f.Check(f.Own); err != nil {
			entry.State = err.Error()
		}
		list = append(list, entry)
	}
	return list, nil
}

// watchExpiry has trust checked again when a present peer's certificate runs out. The lock must be held.
func (b *Broker) watchExpiry() {
	if b.expiry != nil {
		b.expiry.Stop()
	}
	var waits []time.Duration
	for _, s := range b.peers {
		if who, _ := b.trust.Who(s.Peer().ID); who.Certificate != nil && !who.Certificate.Expires.IsZero() {
			waits = append(waits, who.Certificate.Expires.Sub(b.config.State.Fleets.Of(who.Certificate.Owner).Now()))
		}
	}
	switch {
	case len(waits) == 0:
	case slices.Min(waits) <= clockCheck:
		b.expiry = time.AfterFunc(slices.Min(waits), b.trustChanged)
	default:
		b.expiry = time.AfterFunc(clockCheck, b.recheckTrust)
	}
}
