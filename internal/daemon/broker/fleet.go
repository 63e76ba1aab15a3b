package broker

import (
	"context"
	"encoding/base64"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/node/fleet"
	"github.com/nfcsecd/nfcsecd/internal/node/journal"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

var errNoFleet = fault.New(fault.BadRequest, "this device belongs to no fleet").Advise("run nfcsec fleet join first")

// JoinFleet makes the certificate in a text this device's. With keep, the device also stays in
// the fleet of another key.
func (b *Broker) JoinFleet(ctx context.Context, c access.Caller, certificate string, keep bool) error {
	if err := b.mayManage(ctx, c); err != nil {
		return err
	}
	own, err := cert.ParseOne([]byte(certificate))
	if err != nil {
		return fault.As(fault.BadRequest, err)
	}
	return b.changeFleets(c, func() error {
		if err := b.state.Fleets.Join(own, keep); err != nil {
			return err
		}
		b.config.Log.Info("fleet joined", "owner", own.FleetKey(), "name", own.Name(), "allow", own.Allow(), "uid", c.UID)
		return nil
	})
}

// LeaveFleets removes this device's certificates, and ends all that relied on their fleets.
func (b *Broker) LeaveFleets(ctx context.Context, c access.Caller) error {
	if err := b.mayManage(ctx, c); err != nil {
		return err
	}
	return b.changeFleets(c, b.state.Fleets.Leave)
}

func (b *Broker) changeFleets(c access.Caller, change func() error) error {
	fleets := b.state.Fleets
	before := fleets.Joined()
	if err := change(); err != nil {
		return err
	}
	b.Refresh() // A certificate that could not be used is gone.
	b.node.TrustChanged()
	for _, f := range before {
		if fleets.Of(f.Key).Own != nil {
			continue
		}
		b.config.Log.Info("fleet left", "owner", f.Key, "uid", c.UID)
		if err := fleets.Save(); err != nil {
			b.node.Journal.Fleet.Warn("fleet not stored", journal.Reason(err))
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
	fleets, refusal := b.state.Fleets, errNoFleet
	for _, f := range fleets.Joined() {
		r, err := cert.ParseRevocation(raw, f.Key)
		if err != nil {
			refusal = fault.As(fault.BadRequest, err).Advise("see nfcsec fleet status, and use a device of that fleet")
			continue
		}
		if _, err := fleets.Revoke(f.Key, []cert.Revocation{r}); err != nil {
			return "", err
		}
		b.node.TrustChanged()
		fleet.RecordRevocation(b.node.Journal.Main, f, r, userOf(c))
		if err := fleets.Save(); err != nil {
			return "", fault.Wrap("the revocation holds, but only until the daemon stops", err)
		}
		return r.ID, nil
	}
	return "", refusal
}

var certificateStates = map[trust.Kind]string{trust.Member: "valid", trust.Expired: "expired", trust.Revoked: "revoked"}

// Fleets describes those that this device belongs to.
func (b *Broker) Fleets(ctx context.Context, c access.Caller) ([]report.Fleet, error) {
	if err := b.Rights.Allow(ctx, c, access.Use); err != nil {
		return nil, err
	}
	b.Refresh()
	known := b.state.Known()
	list := []report.Fleet{}
	for _, f := range known.Fleets {
		list = append(list, report.Fleet{
			Owner:       f.Key.String(),
			Name:        f.Own.Name(),
			Allow:       string(f.Own.Allow()),
			State:       certificateStates[f.Judge(f.Own, known.Clock)],
			Signed:      f.Own.Signed(),
			Expires:     f.Own.Expires(),
			Now:         f.Now(known.Clock).UTC().Truncate(time.Second),
			Members:     len(f.Members()),
			Revocations: len(f.Revocations().List()),
		})
	}
	return list, nil
}
