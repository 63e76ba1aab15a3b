package broker_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

func requirePaired(_ *stack.Config, s *stack.Settings) { s.RequirePaired = true }

// touch is a tap in which no program asks for anything.
func touch(a, b *inproc.Device) {
	defer tap(a, b)()
	time.Sleep(2 * time.Second)
}

func carry(t *testing.T, d *inproc.Device, signed string) (taken bool) {
	t.Helper()
	taken, err := d.Broker.Carry(t.Context(), root, signed)
	must(t, err)
	return taken
}

func fleetOf(t *testing.T, d *inproc.Device) report.Fleet {
	t.Helper()
	list, err := d.Broker.Fleets(t.Context(), root)
	must(t, err)
	return list[0]
}

// due counts the devices that need revocations, need a renewal, and expire soon.
func due(t *testing.T, d *inproc.Device) [3]int {
	t.Helper()
	if due := fleetOf(t, d).Due; due != nil {
		return [3]int{len(due.Revocations), len(due.Renewals), len(due.Expiring)}
	}
	return [3]int{}
}

func stopClock(d *inproc.Device) {
	d.Clock = func() time.Time { return time.Unix(0, 0) }
	d.Restart()
}

func TestACourierRenewsTwentyBoardsAndRevokesALaptopWithOneTapEach(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		courier, _ := member(t, "courier", allow.None, 0)
		lost, lostCertificate := member(t, "lost", allow.All, 0)
		var boards []*inproc.Device
		for i := range 20 {
			board, _ := member(t, fmt.Sprint("board", i), allow.None, 30*day, requirePaired)
			boards = append(boards, board)
			if i%2 == 0 {
				stopClock(board)
			}
			if i < 10 { // The courier has never met the others.
				touch(courier, board)
			}
			must(t, visit(t, lost, board, request{Name: "ssh"}))
		}
		time.Sleep(31 * day)
		carry(t, courier, cert.RevocationLine(owner.Revoke(lostCertificate).Raw))
		for i, board := range boards {
			carry(t, courier, owner.Sign(board.ID, fmt.Sprint("board", i), allow.None, 365*day).String())
		}
		courier.Restart()
		if got := due(t, courier); got != [3]int{20, 20, 10} {
			t.Errorf("before the round, %v are due", got)
		}

		for i, board := range boards {
			if i%4 < 2 {
				touch(courier, board)
			} else {
				touch(board, courier)
			}
			if got := due(t, courier); got[0] != 19-i || got[1] != 19-i {
				t.Errorf("after board %d, %v are due", i, got)
			}
		}
		courier.Restart()
		if got := fleetOf(t, courier).Due; got != nil {
			t.Errorf("after the round, %+v are due", got)
		}
		laptop, _ := member(t, "laptop", allow.All, 0)
		for i, board := range boards {
			board.Restart()
			must(t, visit(t, laptop, board, request{Name: "ssh", Peer: fmt.Sprint("board", i)}))
			wantRefusal(t, visit(t, lost, board, request{Name: "ssh"}), "has revoked")
			wantRefusal(t, visit(t, courier, board, request{Name: "ssh"}), "does not allow")
		}
	})
}

func TestARequestWaitsForTheRenewalThatItsOwnDeviceBrings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		laptop, _ := member(t, "laptop", allow.All, 0)
		board, _ := member(t, "board", allow.None, day)
		touch(laptop, board)
		time.Sleep(2 * day)
		carry(t, laptop, owner.Sign(board.ID, "board", allow.None, day).String())
		must(t, visit(t, laptop, board, request{Name: "ssh", Peer: "board"}))
	})
}

func TestWhatACarrierTakes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		courier, _ := member(t, "courier", allow.None, 0)
		board, first := member(t, "board", allow.None, 0)
		touch(courier, board)
		second := owner.Sign(board.ID, "second", allow.None, 0)
		time.Sleep(time.Second)
		third, own := owner.Sign(board.ID, "third", allow.None, 0), owner.Sign(courier.ID, "renewed", allow.None, 0)
		for i, c := range []struct {
			offered *cert.Certificate
			want    bool
		}{{first, false}, {second, true}, {third, true}, {second, false}, {third, false}, {own, true}, {own, false}} {
			if carry(t, courier, c.offered.String()) != c.want {
				t.Errorf("certificate %d was not treated as it should be", i)
			}
		}
		if name := fleetOf(t, courier).Name; name != "renewed" {
			t.Errorf("the courier is %q", name)
		}
		foreign := otherOwner.Sign(board.ID, "foreign", allow.All, 0)
		for _, text := range []string{foreign.String(), cert.RevocationLine(otherOwner.Revoke(foreign).Raw), "nonsense"} {
			_, err := courier.Broker.Carry(t.Context(), root, text)
			wantCode(t, err, fault.BadRequest)
		}

		carry(t, courier, cert.RevocationLine(owner.Revoke(third).Raw))
		touch(courier, board)
		if got := fleetOf(t, board); got.Name != "board" || got.State != "revoked" {
			t.Errorf("a revoked renewal left the board as %+v", got)
		}
	})
}

func TestARenewalLeavesTheOtherFleetAndAddsNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		courier, _ := member(t, "courier", allow.None, 0)
		board, _ := member(t, "board", allow.None, 0)
		outsider := inproc.NewDevice(t, "outsider")
		must(t, board.Broker.JoinFleet(t.Context(), root, otherOwner.Sign(board.ID, "other", allow.None, 0).String(), true))
		time.Sleep(time.Second)
		for _, d := range []*inproc.Device{board, outsider} {
			carry(t, courier, owner.Sign(d.ID, "new", allow.None, 0).String())
			touch(courier, d)
			d.Restart()
		}
		list, err := board.Broker.Fleets(t.Context(), root)
		if must(t, err); len(list) != 2 || list[0].Name != "other" || list[1].Name != "new" || len(outsider.Fleets.Joined()) > 0 {
			t.Errorf("the board is in %+v, and the outsider in %d", list, len(outsider.Fleets.Joined()))
		}
	})
}

func TestARevocationThatTheDiskRefusesIsReportedAndTriedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		laptop, _ := member(t, "laptop", allow.All, 0)
		board, _ := member(t, "board", allow.None, 0)
		third, _ := member(t, "third", allow.None, 0)
		lost, c := member(t, "lost", allow.All, 0)
		touch(laptop, board)
		path := filepath.Join(board.StateDir, "fleet.json")
		must(t, os.Rename(path, path+".away"))
		must(t, os.Mkdir(path, 0o700)) // Nothing can be written there, not even by root.
		must(t, laptop.Revoke(owner.Revoke(c)))
		touch(laptop, board)

		wantRefusal(t, visit(t, lost, board, request{Name: "ssh"}), "has revoked")
		isUnsaved := func(problem string) bool { return strings.Contains(problem, "a restart would lose") }
		if !slices.ContainsFunc(status(board).Problems, isUnsaved) || due(t, laptop)[0] != 1 {
			t.Errorf("the board has the problems %q, and the laptop counts %v", status(board).Problems, due(t, laptop))
		}
		if touch(third, board); fleetOf(t, third).Revocations != 1 {
			t.Error("the board did not pass on what it could not store")
		}

		must(t, os.Remove(path))
		must(t, os.Rename(path+".away", path))
		time.Sleep(2 * time.Minute)
		if slices.ContainsFunc(status(board).Problems, isUnsaved) {
			t.Errorf("the problems are still %q", status(board).Problems)
		}
		board.Restart()
		wantRefusal(t, visit(t, lost, board, request{Name: "ssh"}), "has revoked")
		if touch(laptop, board); due(t, laptop)[0] != 0 {
			t.Error("the laptop still counts the board")
		}
	})
}

func TestEachShortTapBringsRevocationsNewestFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		laptop, c := member(t, "laptop", allow.All, 0)
		board, _ := member(t, "board", allow.None, 0)
		touch(laptop, board)
		known := owner.RevokeMany(0, 1000)
		var fresh []cert.Revocation
		for i := range 100 {
			time.Sleep(time.Second)
			fresh = append(fresh, owner.RevokeMany(1000+i, 1)...)
		}
		for d, list := range map[*inproc.Device][]cert.Revocation{laptop: slices.Concat(known, fresh), board: known} {
			_, err := d.Fleets.Revoke(c.FleetKey(), list)
			must(t, err)
			must(t, d.Fleets.Save())
		}
		for had := 0; had < len(fresh); {
			laptop.Restart()
			part := tap(laptop, board)
			time.Sleep(600 * time.Millisecond) // about 6 kB
			part()
			time.Sleep(time.Second)
			board.Restart()
			set := board.Fleets.Of(c.FleetKey()).Revocations()
			has := len(set.List()) - len(known)
			if has <= had || has == len(fresh) && had == 0 {
				t.Fatalf("a short tap took the board from %d new revocations to %d", had, has)
			}
			if newest := set.Between(1<<63, 0)[has-1]; newest.ID != fresh[len(fresh)-has].ID {
				t.Fatalf("the %d that have come are not the newest", has)
			}
			had = has
		}
	})
}

func TestADeviceWarnsBeforeItsOwnExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, _ := member(t, "laptop", allow.All, 40*day)
		for _, step := range []struct {
			after time.Duration
			want  string
		}{{29 * day, "[]"}, {2 * day, "ends at"}, {10 * day, "expired at"}} {
			time.Sleep(step.after)
			if got := fmt.Sprint(status(d).Warnings); !strings.Contains(got, step.want) {
				t.Errorf("the warnings are %s, want %q", got, step.want)
			}
		}
	})
}
