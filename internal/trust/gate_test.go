package trust_test

import (
	"strings"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const day = 24 * time.Hour

var (
	fleetKey, otherKey     = testrig.NewOwner(1), testrig.NewOwner(2)
	ownID, peerID, otherID = strings.Repeat("0", 64), strings.Repeat("1", 64), strings.Repeat("2", 64)
	own                    = fleetKey.Sign(ownID, "own", allow.None, 0)
)

// inFleet returns what a member knows, two days from now, once devices have shown these certificates.
func inFleet(t *testing.T, shown ...*cert.Certificate) trust.Known {
	t.Helper()
	fleet := trust.Fleet{Key: own.FleetKey()}.WithOwn(own, trust.Clock{})
	for _, c := range shown {
		var err error
		if fleet, err = fleet.WithShown(c, c.ID(), trust.Clock{}); err != nil {
			t.Fatal(err)
		}
	}
	return trust.Known{Fleets: []*trust.Fleet{fleet}, Clock: trust.Clock{Time: time.Now().Add(2 * day)}}
}

func revoking(k trust.Known, c *cert.Certificate) trust.Known {
	fleet, _, _ := k.Fleets[0].WithRevocations([]cert.Revocation{fleetKey.Revoke(c)}, k.Clock)
	k.Fleets = []*trust.Fleet{fleet}
	return k
}

func pairing(k trust.Known, pairings ...trust.Pairing) trust.Known {
	k.Pairings = trust.NewPairings(pairings)
	return k
}

// A standing is one way in which a peer can stand to this device, and what must follow from that.
type standing struct {
	name  string
	id    string
	known trust.Known

	distrust   trust.Reason // zero if the peer is trusted
	hasSSH     bool         // its list has the service
	isPaired   bool         // by a user, so that no certificate matters
	isDoor     bool         // the member's name "door" means it
	showedCert bool
}

func standings(t *testing.T) []standing {
	withSSH, withLogs := fleetKey.Sign(peerID, "door", "ssh", 0), fleetKey.Sign(peerID, "door", "logs", 0)
	paired := func(list allow.List) trust.Pairing { return trust.Pairing{ID: peerID, Label: "friend", Allow: list} }
	return []standing{
		{name: "anonymous", known: inFleet(t), distrust: trust.NotPaired},
		{name: "stranger", id: peerID, known: inFleet(t), distrust: trust.NotPaired},
		{name: "stranger, in no fleet", id: peerID, distrust: trust.NotPaired},
		{name: "paired for all", id: peerID, known: pairing(inFleet(t), paired("")), hasSSH: true, isPaired: true},
		{name: "paired for ssh", id: peerID, known: pairing(inFleet(t), paired("logs,ssh")), hasSSH: true, isPaired: true},
		{name: "paired for logs", id: peerID, known: pairing(inFleet(t), paired("logs")), isPaired: true},
		{name: "paired for none", id: peerID, known: pairing(inFleet(t), paired(allow.None)), isPaired: true},
		{name: "paired, and calls itself door", id: peerID, known: pairing(inFleet(t), trust.Pairing{ID: peerID, Label: "door", SelfNamed: true}), hasSSH: true, isPaired: true},
		{name: "member for ssh", id: peerID, known: inFleet(t, withSSH), hasSSH: true, isDoor: true, showedCert: true},
		{name: "member for logs", id: peerID, known: inFleet(t, withLogs), isDoor: true, showedCert: true},
		{name: "member with another name", id: peerID, known: inFleet(t, fleetKey.Sign(peerID, "window", "ssh", 0)), hasSSH: true, showedCert: true},
		{name: "member whose name another has too", id: peerID, known: inFleet(t, withSSH, fleetKey.Sign(otherID, "Door", "ssh", 0)), hasSSH: true, showedCert: true},
		{name: "expired", id: peerID, known: inFleet(t, fleetKey.Sign(peerID, "door", "ssh", day)), distrust: trust.CertificateExpired, isDoor: true, showedCert: true},
		{name: "revoked", id: peerID, known: revoking(inFleet(t, withSSH), withSSH), distrust: trust.CertificateRevoked, isDoor: true, showedCert: true},
		{name: "revoked and replaced", id: peerID, known: revoking(inFleet(t, withSSH, fleetKey.Sign(otherID, "door", "ssh", 0)), withSSH), distrust: trust.CertificateRevoked, showedCert: true},
		{name: "revoked, but paired", id: peerID, known: pairing(revoking(inFleet(t, withSSH), withSSH), paired("ssh")), hasSSH: true, isPaired: true, showedCert: true},
		{name: "member for ssh, paired for logs", id: peerID, known: pairing(inFleet(t, withSSH), paired("logs")), isPaired: true, showedCert: true},
	}
}

// expect is docs/security.md's table of the gate. It returns zero for a grant, and whether the
// peer then counts as paired.
func (s standing) expect(rules trust.Rules, peer trust.Applicant, want trust.Want) (_ trust.Reason, trusted bool) {
	named := want.Target.ID == peerID && s.id == peerID || want.Target.Member == "door" && s.isDoor
	needsList := want.Purpose == trust.Serve || want.Purpose == trust.Share && !named
	strangersWillDo := want.AdmitStrangers && want.Target.Member == "" && (rules.AdmitStrangers || want.Purpose == trust.Pair)
	isFleetMatter := want.Purpose == trust.SeeCertificate || want.Purpose == trust.ExchangeNews
	distrust := s.distrust
	if distrust == 0 && needsList && !s.hasSSH {
		distrust = trust.NotAllowed
	}
	var reason trust.Reason
	switch {
	case want.Purpose == 0:
		reason = trust.NoPurpose
	case !named && !want.Target.Anyone:
		reason = trust.OtherPeer
	case want.Purpose == trust.SeeCertificate && peer.KnowsFleetKey:
	case isFleetMatter && !s.showedCert:
		reason = trust.NotPaired
	case isFleetMatter:
	case !peer.CanHavePairKey && !rules.AdmitClassical:
		reason = trust.NoPostQuantum
	case !strangersWillDo:
		reason = distrust
	}
	goesAhead := peer.Stage == trust.Settled ||
		peer.Stage == trust.CertificateDue && s.isPaired ||
		peer.Stage == trust.NotGreeted && want.Purpose == trust.Connect && reason == 0
	if !goesAhead {
		return trust.TooEarly, false
	}
	return reason, reason == 0 && distrust == 0 && !isFleetMatter
}

func everyWant() []trust.Want {
	var wants []trust.Want
	for purpose := range trust.ExchangeNews + 1 {
		for _, target := range []trust.Target{{}, {Anyone: true}, {ID: peerID}, {ID: otherID}, {Member: "door"}} {
			for _, admit := range []bool{false, true} {
				wants = append(wants, trust.Want{Purpose: purpose, Service: "ssh", Target: target, AdmitStrangers: admit, Fleet: own.FleetKey()})
			}
		}
	}
	return wants
}

func TestGateInEveryCombination(t *testing.T) {
	seen := map[trust.Reason]int{}
	for _, s := range standings(t) {
		for _, want := range everyWant() {
			for i := range 48 {
				known := s.known
				known.Rules = trust.Rules{AdmitStrangers: i&1 != 0, AdmitClassical: i&2 != 0}
				peer := trust.Applicant{ID: s.id, CanHavePairKey: i&4 != 0, KnowsFleetKey: i&8 != 0, Stage: trust.Stage(i / 16)}
				grant, err := trust.Decide(known, peer, want)
				reason, trusted := s.expect(known.Rules, peer, want)
				seen[reason]++
				if trust.ReasonOf(err) != reason || (err == nil) != (reason == 0) || grant.Trusted() != trusted {
					t.Fatalf("%s, with %+v, as %+v, for %+v: got %v and trusted %v, want the reason %d and %v",
						s.name, known.Rules, peer, want, err, grant.Trusted(), reason, trusted)
				}
				if !trusted && (grant.Label() != "" || grant.Allow() != "") {
					t.Fatalf("%s was admitted as a stranger, but as %q", s.name, grant.Label())
				}
				if _, err := grant.Recheck(known); (err == nil) != (reason == 0) {
					t.Fatalf("%s, for %+v: the recheck gave %v", s.name, want, err)
				}
			}
		}
	}
	for reason := range trust.CertificateRevoked + 1 {
		if seen[reason] == 0 {
			t.Errorf("no combination has the reason %d", reason)
		}
	}
	t.Log("the answers were", seen)
}

func TestTheZeroValueOfEachInputRefuses(t *testing.T) {
	known := trust.Known{Rules: trust.Rules{AdmitStrangers: true, AdmitClassical: true}}
	peer := trust.Applicant{ID: peerID, Stage: trust.Settled, CanHavePairKey: true}
	want := trust.Anyone(trust.Serve, "ssh")
	decide := func(k trust.Known, p trust.Applicant, w trust.Want) error {
		_, err := trust.Decide(k, p, w)
		return err
	}
	if err := decide(known, peer, want); err != nil {
		t.Fatal(err)
	}
	_, zeroGrant := trust.Grant{}.Recheck(known)
	for i, err := range []error{decide(trust.Known{}, peer, want), decide(known, trust.Applicant{}, want), decide(known, peer, trust.Want{}), zeroGrant} {
		if err == nil {
			t.Errorf("the zero value number %d was granted", i)
		}
	}
}

func TestAGrantStaysWithItsDeviceAndEndsWithItsTrust(t *testing.T) {
	door := fleetKey.Sign(peerID, "door", "ssh", 0)
	want := trust.Want{Purpose: trust.Serve, Service: "ssh", Target: trust.Target{Member: "door"}, AdmitStrangers: true}
	grant, err := trust.Decide(inFleet(t, door), trust.Applicant{ID: peerID, Stage: trust.Settled, CanHavePairKey: true}, want)
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		known trust.Known
		want  trust.Reason
	}{
		"renamed":        {inFleet(t, fleetKey.Sign(peerID, "gate", "ssh", 0)), 0},
		"a namesake met": {inFleet(t, door, fleetKey.Sign(otherID, "door", "ssh", 0)), 0},
		"a shorter list": {inFleet(t, fleetKey.Sign(peerID, "door", "logs", 0)), trust.NotAllowed},
		"revoked":        {revoking(inFleet(t, door), door), trust.CertificateRevoked},
		"forgotten":      {inFleet(t), trust.NotPaired},
	} {
		c.known.Rules.AdmitStrangers = true
		if _, err := grant.Recheck(c.known); trust.ReasonOf(err) != c.want {
			t.Errorf("%s gave %v", name, err)
		}
	}
}

func TestWhichWaitsAreHopeless(t *testing.T) {
	for _, s := range standings(t) {
		for _, admit := range []bool{false, true} {
			s.known.Rules.AdmitStrangers = true
			err := trust.Hopeless(s.known, trust.Want{Purpose: trust.Serve, Service: "ssh", Target: trust.Target{ID: s.id}, AdmitStrangers: admit})
			want := s.distrust
			if admit || want == trust.CertificateExpired {
				want = 0
			}
			if trust.ReasonOf(err) != want {
				t.Errorf("%s, admitting strangers %v, gave %v", s.name, admit, err)
			}
		}
	}
}

func TestWhoNeedsAPairKey(t *testing.T) {
	for _, s := range standings(t) {
		for _, classical := range []bool{false, true} {
			s.known.Rules.AdmitClassical = classical
			if got := s.known.NeedsPairKey(s.id); got != (!classical || s.distrust == 0) {
				t.Errorf("%s, admitting classical keys %v, gave %v", s.name, classical, got)
			}
		}
	}
}

func TestOnlyAPeersOwnCertificateOfThisFleetIsTaken(t *testing.T) {
	fleet := inFleet(t).Fleets[0]
	for name, c := range map[string]*cert.Certificate{
		"another device's": fleetKey.Sign(otherID, "door", allow.All, 0),
		"another fleet's":  otherKey.Sign(peerID, "door", allow.All, 0),
		"the zero value":   {},
	} {
		if _, err := fleet.WithShown(c, peerID, trust.Clock{}); err == nil {
			t.Errorf("%s was taken", name)
		}
	}
	foreign := otherKey.Sign(peerID, "door", allow.All, 0)
	if _, err := (trust.StoredFleet{Key: fleet.Key, Members: []*cert.Certificate{foreign}}).Restore(); err == nil {
		t.Error("another fleet's certificate was restored")
	}
}
