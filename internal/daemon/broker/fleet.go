package broker

import (
	"context"
	"encoding/base64"
	"fmt"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const useThatFleet fault.Advice = "see nfcsec fleet status, and use a device of that fleet"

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
		if cert.IsFuture(own.Signed(), b.state.Known().Clock.Time) {
			b.config.Log.Warn("the certificate is from the future, or this clock is behind", "name", own.Name(), "signed", own.Signed())
		}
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
		if fleets.Of(f.Key).Own == nil {
			b.config.Log.Info("fleet left", "owner", f.Key, "uid", c.UID)
		}
	}
	_ = b.node.SaveFleets() // The change itself is stored, and the status shows a failure.
	return nil
}

// Revoke takes a revocation in Base64, ends all that relied on its certificates, and returns
// their device's ID.
func (b *Broker) Revoke(ctx context.Context, c access.Caller, revocation string) (id string, _ error) {
	if err := b.mayManage(ctx, c); err != nil {
		return "", err
	}
	raw, _ := base64.StdEncoding.DecodeString(strings.TrimSpace(revocation)) // What is damaged fails below.
	r, _, err := intake{b, c}.revoke(raw)
	return r.ID, err
}

// Carry takes the revocations and certificates in a text, to pass them on at later taps. It reports
// whether any was news to this device.
func (b *Broker) Carry(ctx context.Context, c access.Caller, signed string) (taken bool, _ error) {
	if err := b.mayManage(ctx, c); err != nil {
		return false, err
	}
	if len(signed) > cert.MaxText {
		return false, fault.New(fault.TooLong, fmt.Sprintf("the text has over %d bytes; give a few certificates at a time", cert.MaxText))
	}
	bundle, err := cert.ParseBundle([]byte(signed))
	if err != nil {
		return false, fault.As(fault.BadRequest, err)
	}
	for _, raw := range bundle.Revocations { // One may make room for a certificate that is older than the revoked one.
		_, isNew, err := intake{b, c}.revoke(raw)
		if err != nil {
			return false, err
		}
		taken = taken || isNew
	}
	for _, certificate := range bundle.Certificates {
		isNew, err := intake{b, c}.carry(certificate)
		if err != nil {
			return false, err
		}
		taken = taken || isNew
	}
	return taken, nil
}

// Tick is to be called about once an hour. It keeps the time of a synchronised clock.
func (b *Broker) Tick() { b.node.Recheck() }
