package trust_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

func TestWhichRenewalsADeviceAdopts(t *testing.T) {
	now := time.Now()
	dated := func(days, life time.Duration) *cert.Certificate {
		return fleetKey.SignAt(ownID, "own", allow.None, now.Add(days*day), life)
	}
	present, future, newer := dated(-10, 0), dated(365, 0), dated(-1, 0)
	for name, c := range map[string]struct {
		own, offered, revoked *cert.Certificate
		synchronised, want    bool
	}{
		"newer":                               {own: present, offered: newer, want: true},
		"newer, after an expiry":              {own: dated(-10, day), offered: newer, want: true},
		"newer, by a synchronised clock":      {own: present, offered: newer, synchronised: true, want: true},
		"the same":                            {own: present, offered: present},
		"older":                               {own: present, offered: dated(-20, 0)},
		"newer, but expired":                  {own: present, offered: dated(-5, day)},
		"newer, but revoked":                  {own: present, offered: newer, revoked: newer},
		"another device's":                    {own: present, offered: fleetKey.Sign(peerID, "own", allow.All, 0)},
		"another fleet's":                     {own: present, offered: otherKey.Sign(ownID, "own", allow.All, 0)},
		"of a fleet that the device left":     {offered: newer},
		"ahead of a clock that may be wrong":  {own: present, offered: future, want: true},
		"ahead of a synchronised clock":       {own: present, offered: future, synchronised: true},
		"older than one from the future":      {own: future, offered: newer},
		"the same, once that one was revoked": {own: future, offered: newer, revoked: future, want: true},
	} {
		clock := trust.Clock{Time: now, Synchronised: c.synchronised}
		fleet := trust.Fleet{Key: own.FleetKey()}.WithOwn(c.own, clock)
		if c.revoked != nil {
			fleet, _, _ = fleet.WithRevocations([]cert.Revocation{fleetKey.Revoke(c.revoked)}, clock)
		}
		if err := fleet.CheckRenewal(c.offered, clock); (err == nil) != c.want {
			t.Errorf("%s gave %v", name, err)
		}
	}
}

func TestARevokedCertificateIsNoLongerCarried(t *testing.T) {
	known, c := inFleet(t), fleetKey.Sign(peerID, "door", allow.None, 0)
	known.Fleets[0], _ = known.Fleets[0].WithCarried(c, known.Clock)
	if known.Fleets[0].Carried(peerID) != c || revoking(known, c).Fleets[0].Carried(peerID) != nil {
		t.Error("it was not carried, or still is")
	}
}

func TestWhatIsCarriedHasALimit(t *testing.T) {
	known := inFleet(t)
	stored := known.Fleets[0].Stored()
	for i := range trust.MaxCarried {
		stored.Carried = append(stored.Carried, fleetKey.Sign(fmt.Sprintf("%064x", i+1), "board", allow.None, 3*day))
	}
	full, err := stored.Restore()
	if err != nil {
		t.Fatal(err)
	}
	another := fleetKey.Sign(peerID, "one more", allow.None, 0)
	if _, err := full.WithCarried(another, known.Clock); err == nil {
		t.Error("one more was taken")
	}
	if next, err := full.WithCarried(fleetKey.Sign(stored.Carried[0].ID(), "again", allow.None, 0), known.Clock); next == nil {
		t.Errorf("a newer certificate of a listed device gave %v", err)
	}
	if next, err := full.WithCarried(another, trust.Clock{Time: time.Now().Add(4 * day)}); next == nil {
		t.Errorf("once the others had expired, one more gave %v", err)
	}
}
