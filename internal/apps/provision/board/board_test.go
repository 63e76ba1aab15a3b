package board_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/socket"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T plan.Hello | plan.Result | board.State | boardtest.System](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
}

func failsAs(t *testing.T, err error, want plan.Code) {
	t.Helper()
	if failure, ok := errors.AsType[*plan.Failure](err); !ok || failure.Code != want {
		t.Fatalf("got %v, want %s", err, want)
	}
}

func hello(t *testing.T, l *boardtest.Laptop) plan.Hello {
	t.Helper()
	h, err := l.Hello()
	must(t, err)
	return h
}

func paired(t testing.TB, b *boardtest.Board, name string) *boardtest.Laptop {
	t.Helper()
	l := boardtest.NewLaptop(t, name)
	l.Touch(b)
	must(t, l.PairByLabel())
	return l
}

func setUp(t testing.TB, l *boardtest.Laptop) *plan.Result {
	t.Helper()
	result, err := l.SetUp(l.Settings())
	must(t, err)
	return result
}

// isRefused requires that the board neither sets itself up nor resets for a laptop.
func isRefused(t *testing.T, b *boardtest.Board, l *boardtest.Laptop) {
	t.Helper()
	l.Touch(b)
	system, state := b.System(), b.Stored()
	_, setUpErr := l.SetUp(l.Settings())
	for _, err := range []error{setUpErr, l.ResetBoard()} {
		if !errors.Is(err, boardtest.ErrNotTrusted) && !errors.Is(err, socket.ErrNotPaired) && !errors.Is(err, socket.ErrRefused) {
			t.Errorf("got %v, want a refusal", err)
		}
	}
	after := b.System()
	after.Country = system.Country // A board that has just started sets it in the background.
	same(t, after, system)
	same(t, b.Stored(), state)
}

func TestTheSetupLabelOpensOnlyThisService(t *testing.T) {
	b, laptop := boardtest.NewBoard(t), boardtest.NewLaptop(t, "laptop")
	isRefused(t, b, laptop)
	same(t, hello(t, laptop), plan.Hello{Version: 1})
	must(t, laptop.PairByLabel())
	same(t, hello(t, laptop), plan.Hello{Version: 1, Trusted: true, Takes: plan.OptionalKeys()})
	if got := b.Trusted()[laptop.ID].Allow; got != "provision,provision.label" {
		t.Errorf("the laptop may open %q", got)
	}
	failsAs(t, laptop.ResetBoard(), plan.BadSettings)
}

func TestScan(t *testing.T) {
	laptop := paired(t, boardtest.NewBoard(t), "laptop")
	_, err := laptop.Ask(plan.Request{Action: plan.Scan})
	failsAs(t, err, plan.NoCountry)
	last, err := laptop.Ask(plan.Request{Action: plan.Scan, Settings: plan.Settings{Country: "DE"}})
	want := []plan.Network{
		{Name: []byte("Home"), Security: plan.WPA2, Strength: 90}, {Name: []byte("Cafe"), Security: plan.Open, Strength: 60},
		{Name: []byte("Office"), Security: plan.EAP, Strength: 40}, {Name: []byte("Far"), Security: plan.Open, Strength: 20},
	}
	if !cmp.Equal(last.Networks, want) {
		t.Errorf("got %v, %v", last, err)
	}
}

func TestTheFirstSetUpThatWorksMakesTheOwner(t *testing.T) {
	b := boardtest.NewBoard(t)
	courier := paired(t, b, "courier")
	settings := courier.Settings()
	settings.Password = "wrong horse"
	_, err := courier.SetUp(settings)
	failsAs(t, err, plan.WrongPassword)
	same(t, b.Stored(), board.State{Version: 1, User: boardtest.User, Marked: true})
	same(t, b.System(), boardtest.System{Country: "DE", HostName: "stock"})

	owner := paired(t, b, "owner")
	settings = owner.Settings()
	settings.HostName = "sensor"
	result, err := owner.SetUp(settings)
	must(t, err)
	hostKey := b.System().HostKey
	same(t, *result, plan.Result{Addresses: []string{boardtest.Address}, HostName: "sensor", User: boardtest.User, HostKey: hostKey, Unpaired: 1, Login: boardtest.Address + ":22"})
	same(t, b.System(), boardtest.System{Country: "DE", HostName: "sensor", Networks: []string{"Home"}, Joined: "Home", SSHRuns: true, Keys: owner.Key + "\n", HostKey: hostKey})
	same(t, b.Stored(), board.State{Version: 1, User: boardtest.User, Country: "DE", Owner: owner.ID, Settled: true, HasNetwork: true, Marked: true})
	if peers := b.Trusted(); len(peers) != 1 || peers[owner.ID].Allow != "all" {
		t.Errorf("the board trusts %v", peers)
	}
	if hosts := b.Read("etc/hosts"); !strings.HasSuffix(hosts, "127.0.1.1\tsensor\n") {
		t.Errorf("/etc/hosts is %q", hosts)
	}
	isRefused(t, b, courier)
	same(t, hello(t, courier), plan.Hello{Version: 1, Owned: true})
}

func TestAnUnmarkedPairingIsMarkedOnce(t *testing.T) {
	b, late := boardtest.NewBoard(t), boardtest.NewLaptop(t, "late")
	setUp(t, paired(t, b, "owner"))
	_, err := b.Client.Trust(t.Context(), late.ID, socket.Terms{Allow: plan.Service})
	must(t, err)
	unmarked := b.Stored()
	unmarked.Marked = false
	b.Write(board.StateFile, string(unmarked.Encode()))
	b.PowerCut()
	isRefused(t, b, late)
	_, err = b.Client.SetAllowed(t.Context(), late.ID, plan.Service)
	b.PowerCut()
	late.Touch(b)
	must(t, err)
	setUp(t, late)
}

func TestAMemberNeedsTheService(t *testing.T) {
	b, fleet := boardtest.NewBoard(t), testrig.NewOwner(1)
	b.Join(fleet.Sign(b.ID, "board", allow.None, 0))
	owner := paired(t, b, "owner")
	setUp(t, owner)
	guest, admin := boardtest.NewLaptop(t, "guest"), boardtest.NewLaptop(t, "admin")
	guest.Join(fleet.Sign(guest.ID, "guest", "ssh", 0))
	certificate := fleet.Sign(admin.ID, "admin", plan.Service, 0)
	admin.Join(certificate)
	isRefused(t, b, guest)
	admin.Touch(b)
	setUp(t, admin)
	if b.Stored().Owner != owner.ID || b.System().Keys != admin.Key+"\n" {
		t.Errorf("the board has %+v and %+v", b.Stored(), b.System())
	}
	must(t, b.Revoke(fleet.Revoke(certificate)))
	isRefused(t, b, admin)
}

func TestAFailedChangeKeepsTheNetwork(t *testing.T) {
	b := boardtest.NewBoard(t)
	owner := paired(t, b, "owner")
	setUp(t, owner)
	before := b.System()
	_, err := owner.SetUp(plan.Settings{Country: "FR", Network: []byte(boardtest.Network), Password: "wrong horse"})
	failsAs(t, err, plan.WrongPassword)
	same(t, b.System(), before)
	_, err = owner.SetUp(plan.Settings{Network: []byte(boardtest.OpenNetwork)})
	must(t, err)
	before.Networks, before.Joined = []string{"Cafe"}, "Cafe"
	same(t, b.System(), before)
}

func TestATicketIsCarriedOutOnce(t *testing.T) {
	b := boardtest.NewBoard(t)
	owner := paired(t, b, "owner")
	request := plan.Request{Ticket: "one", Action: plan.Apply, Settings: owner.Settings()}
	first, err := owner.Ask(request)
	must(t, err)
	owner.Touch(b)
	request.HostName = "other"
	again, err := owner.Ask(request)
	must(t, err)
	same(t, *again.Result, *first.Result)
}

func TestResetReadiesTheBoardForABuyer(t *testing.T) {
	b := boardtest.NewBoard(t)
	b.Join(testrig.NewOwner(1).Sign(b.ID, "board", allow.None, 0))
	seller := paired(t, b, "seller")
	sellers := setUp(t, seller)
	must(t, seller.ResetBoard())
	same(t, b.System(), boardtest.System{Country: "DE", HostName: "stock"})
	same(t, b.Stored(), board.State{Version: 1, User: boardtest.User, Marked: true, EarlierOwners: 1})
	if fleets, err := b.Client.Fleets(t.Context()); err != nil || len(fleets) > 0 || len(b.Trusted()) > 0 {
		t.Errorf("the board keeps %v and %v, %v", fleets, b.Trusted(), err)
	}
	isRefused(t, b, seller)
	buyer := paired(t, b, "buyer")
	if setUp(t, buyer).HostKey == sellers.HostKey || b.Stored().Owner != buyer.ID {
		t.Errorf("the board keeps its host key, or has the state %+v", b.Stored())
	}
}

func TestTheOwnerOutlastsAPowerCut(t *testing.T) {
	b := boardtest.NewBoard(t)
	b.PowerCut()
	owner := paired(t, b, "owner")
	setUp(t, owner)
	b.PowerCut()
	isRefused(t, b, boardtest.NewLaptop(t, "stranger"))
	owner.Touch(b)
	same(t, hello(t, owner), plan.Hello{Version: 1, Owned: true, Trusted: true, Settled: true, Country: "DE", Takes: plan.OptionalKeys()})
	if got := b.System().Joined; got != boardtest.Network {
		t.Errorf("the board is on %q", got)
	}
}

func TestAHalfDoneSetUpIsTheOwnersToComplete(t *testing.T) {
	b, other := boardtest.NewBoard(t), boardtest.NewLaptop(t, "other")
	owner := paired(t, b, "owner")
	b.Fail("RestartUnit")
	_, err := owner.SetUp(owner.Settings())
	failsAs(t, err, plan.NoLogin)
	b.Fail("")
	_, err = b.Client.Trust(t.Context(), other.ID, socket.Terms{})
	must(t, err)
	b.PowerCut()
	if peers := b.Trusted(); len(peers) != 1 {
		t.Errorf("the board trusts %v", peers)
	}
	owner.Touch(b)
	setUp(t, owner)
	same(t, b.Stored(), board.State{Version: 1, User: boardtest.User, Country: "DE", Owner: owner.ID, Settled: true, HasNetwork: true, Marked: true})
}

func TestAHalfDoneResetGoesOnAtTheNextStart(t *testing.T) {
	b := boardtest.NewBoard(t)
	owner := paired(t, b, "owner")
	setUp(t, owner)
	b.Fail("StopUnit")
	failsAs(t, owner.ResetBoard(), plan.Unclean)
	b.Fail("")
	b.PowerCut()
	same(t, b.System(), boardtest.System{HostName: "stock"})
	setUp(t, paired(t, b, "buyer"))
}

func TestAResetRemovesOrNamesEveryLogin(t *testing.T) {
	b := boardtest.NewBoard(t)
	b.Write("etc/passwd", b.Read("etc/passwd")+"root:x:0:0::/root:/bin/sh\n")
	b.Write("root/.ssh/authorized_keys", "the seller's key\n")
	b.Write("etc/ssh/sshd_config", "Include d/*.conf\nPasswordAuthentication yes\n")
	b.Write("etc/ssh/d/a.conf", "PasswordAuthentication no\nTrustedUserCAKeys /etc/ca\n")
	want := []string{"sshd's TrustedUserCAKeys /etc/ca, in /etc/ssh/d/a.conf"}
	seller := paired(t, b, "seller")
	setUp(t, seller)
	last, err := seller.Ask(plan.Request{Action: plan.PreviewReset})
	must(t, err)
	must(t, seller.ResetBoard())
	if !cmp.Equal(last.Preview.WaysIn, want) || b.Read("root/.ssh/authorized_keys") != "" {
		t.Errorf("the preview is %+v, or root's key stays", last.Preview)
	}
	buyer := paired(t, b, "buyer")
	if hello(t, buyer).EarlierOwners != 1 || !cmp.Equal(setUp(t, buyer).WaysIn, want) {
		t.Error("the buyer is not told of the seller")
	}
}

func TestAResetThatLeavesSomethingStillFreesTheBoard(t *testing.T) {
	b := boardtest.NewBoard(t)
	seller := paired(t, b, "seller")
	setUp(t, seller)
	b.Fail("StopUnit")
	failsAs(t, seller.ResetBoard(), plan.Unclean)
	b.PowerCut()
	if ways := setUp(t, paired(t, b, "buyer")).WaysIn; len(ways) != 1 {
		t.Errorf("the buyer is told %q", ways)
	}
}

func TestARevocationEndsASetUpThatIsUnderWay(t *testing.T) {
	for _, method := range []string{"ActivateConnection", "SetStaticHostname"} {
		b, fleet := boardtest.NewBoard(t), testrig.NewOwner(1)
		b.Join(fleet.Sign(b.ID, "board", allow.None, 0))
		thief := paired(t, b, "thief") // It never shows its certificate.
		revocation := fleet.Revoke(fleet.Sign(thief.ID, "laptop", allow.All, 0))
		b.Before(method, func() {
			if err := b.Revoke(revocation); err != nil {
				t.Error(err)
			}
		})
		settings := thief.Settings()
		settings.HostName = "mine"
		_, err := thief.SetUp(settings)
		failsAs(t, err, plan.Denied)
		keptNetwork := len(b.System().Networks) > 0
		if b.System().Keys != "" || keptNetwork != (method == "SetStaticHostname") {
			t.Errorf("revoked at %s, the laptop has left %+v", method, b.System())
		}
	}
}

func BenchmarkALifeOfABoard(b *testing.B) {
	for range b.N {
		device := boardtest.NewBoard(b)
		owner := paired(b, device, "owner")
		setUp(b, owner)
		device.PowerCut()
		owner.Touch(device)
		must(b, owner.ResetBoard())
	}
}
