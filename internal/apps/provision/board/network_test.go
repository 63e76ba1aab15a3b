package board_test

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
	"github.com/nfcsecd/nfcsecd/socket"
)

func ownedBoard(t *testing.T) (*boardtest.Board, *boardtest.Laptop) {
	b := boardtest.NewBoard(t)
	owner := paired(t, b, "owner")
	setUp(t, owner)
	return b, owner
}

func change(t *testing.T, l *boardtest.Laptop, s plan.Settings) *plan.Result {
	t.Helper()
	result, err := l.SetUp(s)
	must(t, err)
	return result
}

// failsAndKeeps requires that a change fails, and leaves the board as it was.
func failsAndKeeps(t *testing.T, b *boardtest.Board, l *boardtest.Laptop, s plan.Settings, want plan.Code) {
	t.Helper()
	before := b.System()
	_, err := l.SetUp(s)
	failsAs(t, err, want)
	same(t, b.System(), before)
}

func warnsOf(t *testing.T, result *plan.Result, want ...plan.Code) {
	t.Helper()
	var got []plan.Code
	for _, warning := range result.Warnings {
		got = append(got, warning.Code)
	}
	if !slices.Equal(got, want) {
		t.Errorf("the warnings are %v, want %v", result.Warnings, want)
	}
}

func TestAWiredBoardNeedsNoCountry(t *testing.T) {
	b := boardtest.NewBoard(t)
	owner := paired(t, b, "owner")
	wired := plan.Settings{Wired: true, Keys: []string{owner.Key}}
	failsAndKeeps(t, b, owner, wired, plan.NoCable)
	b.SetTraits(boardtest.Traits{Cable: true})
	if result := change(t, owner, wired); !hello(t, owner).Cable || result.Login != boardtest.WiredAddress+":22" {
		t.Errorf("got %+v", result)
	}
	both := change(t, owner, owner.Settings())
	b.PowerCut()
	if !slices.Equal(both.Addresses, []string{boardtest.Address, boardtest.WiredAddress}) || len(b.System().Networks) != 2 {
		t.Errorf("with Wi-Fi too, the board has %v and %q", both.Addresses, b.System().Networks)
	}
	owner.Touch(b)
	must(t, owner.ResetBoard())
	if left := b.System().Networks; len(left) > 0 {
		t.Errorf("a reset leaves %q", left)
	}
}

func TestAFixedAddress(t *testing.T) {
	b, owner := ownedBoard(t)
	s := plan.Settings{Network: []byte(boardtest.OpenNetwork)}
	s.Addressing = plan.Addressing{Addresses: []string{"192.0.2.20/24"}, Gateways: []string{"192.0.2.254"}}
	failsAndKeeps(t, b, owner, s, plan.NoAddress)

	s.Gateways = nil
	warnsOf(t, change(t, owner, s), plan.Unchecked)

	s.Addressing = plan.Addressing{Addresses: []string{"2001:db8::20/64", "192.0.2.20/24"}, Gateways: []string{boardtest.Gateway, boardtest.Gateway6}, DNS: []string{"2001:db8::53"}}
	result := change(t, owner, s)
	warnsOf(t, result)
	if !slices.Equal(result.Addresses, []string{"192.0.2.20", "2001:db8::20"}) || b.Setting("ipv6", "gateway") != boardtest.Gateway6 || b.Setting("ipv4", "ignore-auto-dns") != "true" {
		t.Errorf("got %+v", result)
	}
	if result := change(t, owner, plan.Settings{Network: s.Network}); result.Addresses[0] != boardtest.Address {
		t.Errorf("without the fixed address, the board has %v", result.Addresses)
	}
}

func TestALoginForEachUser(t *testing.T) {
	b, owner := ownedBoard(t)
	right := plan.Settings{Network: []byte(boardtest.OfficeNetwork), Password: boardtest.Password}
	failsAndKeeps(t, b, owner, right, plan.NoIdentity)
	right.Enterprise = plan.Enterprise{Identity: boardtest.Identity, CA: boardtest.OfficeCA, ServerName: "example.com"}
	change(t, owner, right)
	for _, c := range []struct {
		spoil func(*plan.Settings)
		want  plan.Code
	}{
		{func(s *plan.Settings) { s.Password = "wrong" }, plan.WrongPassword},
		{func(s *plan.Settings) { s.Password = "" }, plan.NoPassword},
		{func(s *plan.Settings) { s.CA = boardtest.NewCA() }, plan.WrongServer},
		{func(s *plan.Settings) { s.ServerName = "other.example.com" }, plan.WrongServer},
		{func(s *plan.Settings) { s.ServerName = "com" }, plan.WrongServer},
		{func(s *plan.Settings) { s.CA = "" }, plan.BadSettings},
	} {
		wrong := right
		c.spoil(&wrong)
		failsAndKeeps(t, b, owner, wrong, c.want)
	}
	caFiles := func() int {
		files, _ := filepath.Glob(filepath.Join(b.Root, board.Folder, "*.pem"))
		return len(files)
	}
	if caFiles() != 1 || b.Setting("802-1x", "phase2-auth") != "mschapv2" {
		t.Errorf("the board has %d CA files, and uses %s", caFiles(), b.Setting("802-1x", "phase2-auth"))
	}
	must(t, owner.ResetBoard())
	if caFiles() != 0 {
		t.Error("a reset leaves the CA")
	}
}

func TestAnAnnouncedCountryBlocksNoChange(t *testing.T) {
	b, owner := ownedBoard(t)
	b.SetTraits(boardtest.Traits{Announced: "US"})
	change(t, owner, plan.Settings{Country: "FR"})
	failsAndKeeps(t, b, owner, plan.Settings{Network: []byte("Nowhere")}, plan.NotSeen)
	change(t, owner, plan.Settings{Network: []byte(boardtest.FarNetwork)})
	if system := b.System(); system.Joined != boardtest.FarNetwork || system.Country != "FR" || b.Stored().Country != "FR" {
		t.Errorf("the board has %+v and %+v", system, b.Stored())
	}
}

func TestTheClockIsSetOnlyForwardsAndByWhoeverMaySetLogins(t *testing.T) {
	const year = 365 * 24 * time.Hour
	b, owner := ownedBoard(t)
	installer := boardtest.NewLaptop(t, "installer")
	_, err := b.Client.Trust(t.Context(), installer.ID, socket.Terms{Allow: plan.NetworkService})
	must(t, err)
	for _, c := range []struct {
		by     *boardtest.Laptop
		before boardtest.Traits
		isSet  bool
	}{
		{installer, boardtest.Traits{Behind: year}, false},
		{owner, boardtest.Traits{Behind: year, Synchronised: true}, false},
		{owner, boardtest.Traits{Behind: -year}, false},
		{owner, boardtest.Traits{Behind: year}, true},
	} {
		b.SetTraits(c.before)
		c.by.Touch(b)
		_, err := c.by.Ask(plan.Request{Action: plan.Apply, Time: time.Now().Unix(), Settings: plan.Settings{Country: "DE"}})
		must(t, err)
		if isSet := b.Traits() != c.before; isSet != c.isSet {
			t.Errorf("%+v became %+v", c.before, b.Traits())
		}
	}
	b.SetTraits(boardtest.Traits{Behind: year})
	b.PowerCut()
	if behind := b.Traits().Behind; behind > time.Hour {
		t.Errorf("after a power cut, the clock is %v behind", behind)
	}
}

func TestABoardSaysWhatItCannotKeep(t *testing.T) {
	b, owner := ownedBoard(t)
	b.SetTraits(boardtest.Traits{InMemory: true})
	warnsOf(t, change(t, owner, owner.Settings()), plan.NotLasting)
	b.Fail("Update2")
	failsAndKeeps(t, b, owner, plan.Settings{Network: []byte(boardtest.OpenNetwork)}, plan.CannotStore)
	b.Write(board.StateFile+".new/in the way", "")
	failsAndKeeps(t, b, owner, plan.Settings{HostName: "other"}, plan.CannotStore)
}

func TestCloudInitLeavesTheHostName(t *testing.T) {
	b, owner := ownedBoard(t)
	b.Write("etc/cloud/cloud.cfg.d/README", "")
	warnsOf(t, change(t, owner, plan.Settings{HostName: "sensor"}))
	if b.Read("etc/cloud/cloud.cfg.d/99-nfcsec-provision.cfg") == "" {
		t.Error("cloud-init has no drop-in")
	}
	b.Write("var/lib/cloud/instance/cloud-config.txt", "hostname: stock\npreserve_hostname: false\n")
	warnsOf(t, change(t, owner, plan.Settings{HostName: "door"}), plan.NotLasting)
}
