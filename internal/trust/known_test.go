package trust_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

func TestInTwoFleetsTheNewestCertificateThatHoldsCounts(t *testing.T) {
	clock := trust.Clock{Time: time.Now()}
	// A fleet's certificate is named after its age in days, and has expired if the age is odd.
	fleetWith := func(key testrig.Owner, age time.Duration) *trust.Fleet {
		c := key.SignAt(peerID, fmt.Sprint(int(age)), allow.All, clock.Time.Add(-age*day), age%2*time.Hour)
		fleet, err := trust.Fleet{Key: c.FleetKey()}.WithShown(c, peerID, clock)
		if err != nil {
			t.Fatal(err)
		}
		return fleet
	}
	for ages, want := range map[[2]time.Duration]string{{2, 4}: "2", {4, 2}: "2", {1, 4}: "4", {4, 1}: "4", {1, 3}: ""} {
		known := trust.Known{Fleets: []*trust.Fleet{fleetWith(fleetKey, ages[0]), fleetWith(otherKey, ages[1])}, Clock: clock}
		if got := known.Standing(peerID); got.Label != want || got.Trusted() != (want != "") {
			t.Errorf("with the ages %d, the peer is %q", ages, got.Label)
		}
	}
}

func TestAMemberOfOneFleetGetsNoNewsOfTheOther(t *testing.T) {
	known := inFleet(t, fleetKey.Sign(peerID, "door", allow.All, 0))
	other := otherKey.Sign(ownID, "own", allow.None, 0)
	known.Fleets = append(known.Fleets, trust.Fleet{Key: other.FleetKey()}.WithOwn(other, known.Clock))
	want := trust.Want{Purpose: trust.ExchangeNews, Fleet: other.FleetKey(), Target: trust.Target{Anyone: true}}
	if _, err := trust.Decide(known, trust.Applicant{ID: peerID, Stage: trust.Settled}, want); err == nil {
		t.Error("it was granted")
	}
}

func TestALabelThatAPeerGaveItselfIsMarkedInAFleet(t *testing.T) {
	for name, c := range map[string]struct {
		known     trust.Known
		selfNamed bool
		want      string
	}{
		"in no fleet":               {trust.Known{}, true, "door"},
		"in a fleet":                {inFleet(t), true, "door.paired"},
		"chosen by the user":        {inFleet(t), false, "door"},
		"the name of a certificate": {inFleet(t, fleetKey.Sign(peerID, "Door", allow.None, 0)), true, "door"},
	} {
		known := pairing(c.known, trust.Pairing{ID: peerID, Label: "door", SelfNamed: c.selfNamed})
		if found, _ := known.Resolve(c.want, nil); known.Standing(peerID).Label != c.want || found.ID != peerID {
			t.Errorf("%s: the label is %q", name, known.Standing(peerID).Label)
		}
	}
	terms := cert.Terms{ID: peerID, Name: "door.PAIRED", Allow: allow.None, Signed: time.Now()}
	if _, err := cert.Sign(terms, fleetKey.Key); err == nil {
		t.Error("a certificate was signed with such a name")
	}
}

func TestTheOldestMemberMakesRoom(t *testing.T) {
	const limit = 4096
	stored := inFleet(t).Fleets[0].Stored()
	for i := range limit {
		stored.Members = append(stored.Members, fleetKey.Sign(fmt.Sprintf("%064x", i+1), "board", allow.None, 0))
	}
	fleet, err := stored.Restore()
	if err == nil {
		fleet, err = fleet.WithShown(fleetKey.Sign(peerID, "one more", allow.None, 0), peerID, trust.Clock{})
	}
	if err != nil || fleet.MemberCount() != limit || fleet.Member(stored.Members[0].ID()) != nil || fleet.Member(peerID) == nil {
		t.Errorf("got %v, or the wrong members", err)
	}
}
