package broker

import (
	"context"
	"encoding/base64"
	"fmt"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/node/fleet"
	"github.com/nfcsecd/nfcsecd/internal/trust"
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
	r, _, err := b.revoke(c, raw)
	return r.ID, err
}

// revoke takes a revocation in its wire form, and stores it.
func (b *Broker) revoke(c access.Caller, raw []byte) (_ cert.Revocation, isNew bool, _ error) {
	fleets, refusal := b.state.Fleets, errNoFleet
	for _, f := range fleets.Joined() {
		r, err := cert.ParseRevocation(raw, f.Key)
		if err != nil {
			refusal = fault.As(fault.BadRequest, err).Advise(useThatFleet)
			continue
		}
		added, err := fleets.Revoke(f.Key, []cert.Revocation{r})
		if err != nil {
			return r, false, err
		}
		b.node.TrustChanged()
		fleet.RecordRevocation(b.node.Journal.Main, f, r, userOf(c))
		if err := b.node.SaveFleets(); err != nil {
			return r, false, fault.Wrap("the revocation holds, but a restart would lose it, so the daemon keeps trying to store it", err)
		}
		return r, len(added) > 0, nil
	}
	return cert.Revocation{}, false, refusal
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
		_, isNew, err := b.revoke(c, raw)
		if err != nil {
			return false, err
		}
		taken = taken || isNew
	}
	for _, certificate := range bundle.Certificates {
		isNew, err := b.carry(c, certificate)
		if err != nil {
			return false, err
		}
		taken = taken || isNew
	}
	return taken, nil
}

// carry stores a certificate for another device. It adopts one for this device.
func (b *Broker) carry(c access.Caller, certificate *cert.Certificate) (isNew bool, err error) {
	known := b.state.Known()
	f := known.Fleet(certificate.FleetKey())
	switch {
	case len(known.Fleets) == 0:
		return false, errNoFleet
	case f.Own == nil:
		cause := fmt.Sprintf("the certificate of %q is signed by %v, and this device is not in that fleet", certificate.Name(), f.Key)
		return false, fault.New(fault.BadRequest, cause).Advise(useThatFleet)
	case certificate.ID() == b.state.ID():
		return b.adopt(c, f, certificate, known.Clock)
	}
	isNew = b.state.Fleets.Change(f.Key, func(f *trust.Fleet, clock trust.Clock) *trust.Fleet {
		f, err = f.WithCarried(certificate, clock)
		return f
	})
	if err != nil {
		return false, err
	}
	if isNew {
		b.config.Log.Info("certificate carried", "peer", certificate.ID(), "owner", f.Key, "name", certificate.Name(), "uid", c.UID)
		b.node.TrustChanged()
	}
	if err := b.node.SaveFleets(); err != nil {
		return false, fault.Wrap("the certificate is carried, but a restart would lose it, so the daemon keeps trying to store it", err)
	}
	return isNew, nil
}

func (b *Broker) adopt(c access.Caller, f *trust.Fleet, own *cert.Certificate, clock trust.Clock) (isNew bool, _ error) {
	if !f.Renews(own, f.Own) || f.Judge(own, clock) != trust.Member {
		return false, nil
	}
	if err := b.state.Fleets.Adopt(own); err != nil {
		return false, err
	}
	fleet.RecordRenewal(b.node.Journal.Main, own, userOf(c))
	b.node.TrustChanged()
	return true, nil
}

// Tick is to be called about once an hour. It keeps the time of a synchronised clock.
func (b *Broker) Tick() { b.node.Recheck() }
