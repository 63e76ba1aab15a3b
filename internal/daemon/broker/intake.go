package broker

import (
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/node/fleet"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// An intake takes what a fleet key has signed from one caller, whose right has been checked.
type intake struct {
	broker *Broker
	caller access.Caller
}

// revoke takes a revocation in its wire form, and stores it.
func (in intake) revoke(raw []byte) (_ cert.Revocation, isNew bool, _ error) {
	b := in.broker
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
		fleet.RecordRevocation(b.node.Journal.Main, f, r, userOf(in.caller))
		if err := b.node.SaveFleets(); err != nil {
			return r, false, fault.Wrap("the revocation holds, but a restart would lose it, so the daemon keeps trying to store it", err)
		}
		return r, len(added) > 0, nil
	}
	return cert.Revocation{}, false, refusal
}

// carry stores a certificate for another device. It adopts one for this device.
func (in intake) carry(certificate *cert.Certificate) (isNew bool, err error) {
	b := in.broker
	known := b.state.Known()
	f := known.Fleet(certificate.FleetKey())
	switch {
	case len(known.Fleets) == 0:
		return false, errNoFleet
	case f.Own == nil:
		cause := fmt.Sprintf("the certificate of %q is signed by %v, and this device is not in that fleet", certificate.Name(), f.Key)
		return false, fault.New(fault.BadRequest, cause).Advise(useThatFleet)
	case certificate.ID() == b.state.ID():
		return in.adopt(f, certificate, known.Clock)
	}
	isNew = b.state.Fleets.Change(f.Key, func(f *trust.Fleet, clock trust.Clock) *trust.Fleet {
		f, err = f.WithCarried(certificate, clock)
		return f
	})
	if err != nil {
		return false, err
	}
	if isNew {
		b.config.Log.Info("certificate carried", "peer", certificate.ID(), "owner", f.Key, "name", certificate.Name(), "uid", in.caller.UID)
		b.node.TrustChanged()
	}
	if err := b.node.SaveFleets(); err != nil {
		return false, fault.Wrap("the certificate is carried, but a restart would lose it, so the daemon keeps trying to store it", err)
	}
	return isNew, nil
}

func (in intake) adopt(f *trust.Fleet, own *cert.Certificate, clock trust.Clock) (isNew bool, _ error) {
	b := in.broker
	if !f.Renews(own, f.Own) || f.Judge(own, clock) != trust.Member {
		return false, nil
	}
	if err := b.state.Fleets.Adopt(own); err != nil {
		return false, err
	}
	fleet.RecordRenewal(b.node.Journal.Main, own, userOf(in.caller))
	b.node.TrustChanged()
	return true, nil
}
