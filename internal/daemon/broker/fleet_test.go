package broker_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const day = 24 * time.Hour

var owner, otherOwner = testrig.NewOwner(1), testrig.NewOwner(2)

// tap links two devices, and returns a function that parts them.
func tap(initiator, target *inproc.Device) (part func()) {
	air := inproc.NewAir()
	wait := inproc.Tap(air, initiator, target)
	return func() { air.Cut(); wait() }
}

// visit is try in a tap of its own, which lasts for long enough to pass revocations on.
func visit(t *testing.T, from, to *inproc.Device, r request) error {
	t.Helper()
	defer tap(from, to)()
	defer time.Sleep(time.Second)
	return try(t, from, to, r)
}

func member(t *testing.T, name string, list allow.List, valid time.Duration, options ...func(*stack.Config, *stack.Settings)) (*inproc.Device, *cert.Certificate) {
	d := inproc.NewDevice(t, "host", options...)
	c := owner.Sign(d.ID, name, list, valid)
	d.Join(c)
	return d, c
}

func TestTeamOfThreeLaptopsAndTwentyBoards(t *testing.T) {
	for _, restarts := range []bool{false, true} {
		t.Run(fmt.Sprint("restarts ", restarts), func(t *testing.T) { synctest.Test(t, func(t *testing.T) { testTeam(t, restarts) }) })
	}
}

func testTeam(t *testing.T, restarts bool) {
	const withClock = 10 // The other boards always believe that it is 1970.
	var boards, all []*inproc.Device
	for i := range 20 {
		board, _ := member(t, fmt.Sprint("board", i), allow.None, 0)
		if boards = append(boards, board); i >= withClock {
			board.Clock = func() time.Time { return time.Unix(0, 0) }
			board.Restart()
		}
	}
	step := func(what string) {
		if t.Log(what); restarts {
			for _, d := range slices.Concat(all, boards) {
				d.Restart()
			}
		}
	}
	login := func(laptop *inproc.Device, i int) error {
		t.Helper()
		return visit(t, laptop, boards[i], request{Name: "ssh", Peer: fmt.Sprint("board", i)})
	}
	round := func(laptop *inproc.Device) {
		t.Helper()
		for i := range boards {
			must(t, login(laptop, i))
		}
	}
	first, _ := member(t, "first", allow.All, 30*day)
	lost, lostCertificate := member(t, "lost", allow.All, 30*day)
	all = append(all, first, lost)

	step("two laptops reach every board by name, with no pairing")
	round(first)
	round(lost)

	step("a board opens nothing, on a laptop or on another board")
	wantRefusal(t, visit(t, boards[0], first, request{Name: "ssh"}), "does not allow")
	wantRefusal(t, visit(t, boards[0], boards[1], request{Name: "ssh"}), "does not allow")

	step("a new laptop needs no visit by another")
	newest, _ := member(t, "new", "ssh", 30*day)
	all = append(all, newest)
	round(newest)

	step("a revocation reaches a board through two others")
	must(t, first.Revoke(owner.Revoke(lostCertificate)))
	for _, hop := range [][2]*inproc.Device{{first, boards[0]}, {boards[11], boards[0]}, {boards[11], boards[2]}} {
		step("the next hop")
		_ = visit(t, hop[0], hop[1], request{Name: "ssh"})
	}
	step("the lost laptop is told, and cannot undo it")
	for _, i := range []int{2, 11, 0, 2} {
		wantRefusal(t, login(lost, i), "has revoked")
	}
	must(t, login(first, 2))
	must(t, login(lost, 3)) // This board had not heard.

	step("a board with a clock sees a certificate expire, and one without does not")
	time.Sleep(31 * day)
	wantRefusal(t, login(newest, 4), "has expired")
	must(t, login(newest, 15))

	step("until it has seen what the owner signed later")
	first.Join(owner.Sign(first.ID, "first", allow.All, 30*day))
	must(t, login(first, 15))
	step("and that lasts")
	wantRefusal(t, login(newest, 15), "has expired")
	must(t, login(newest, 16))

	step("a new certificate brings the lost laptop back")
	lost.Join(owner.Sign(lost.ID, "found", allow.All, 30*day))
	round(lost)
}

func TestNoPeerTurnsABoardsTimeBack(t *testing.T) {
	for name, withdraw := range map[string]func(t *testing.T, witness *inproc.Device, older *cert.Certificate){
		"by showing an older certificate": func(_ *testing.T, witness *inproc.Device, older *cert.Certificate) { witness.Join(older) },
		"by leaving the fleet": func(t *testing.T, witness *inproc.Device, _ *cert.Certificate) {
			must(t, witness.Broker.LeaveFleets(t.Context(), root))
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ssh := request{Name: "ssh"}
				board, _ := member(t, "board", allow.None, 0)
				board.Clock = func() time.Time { return time.Unix(0, 0) }
				board.Restart()
				expired, _ := member(t, "expired", allow.All, day)
				witness, older := member(t, "witness", allow.All, 0)
				time.Sleep(2 * day)
				witness.Join(owner.Sign(witness.ID, "witness", allow.All, 0))
				must(t, visit(t, witness, board, ssh))
				wantRefusal(t, visit(t, expired, board, ssh), "has expired")

				withdraw(t, witness, older)
				_ = visit(t, witness, board, ssh) // A witness that has left is refused.
				wantRefusal(t, visit(t, expired, board, ssh), "has expired")
				board.Restart()
				wantRefusal(t, visit(t, expired, board, ssh), "has expired")
			})
		})
	}
}

func TestRevokingACertificateFromAWrongClockUndoesItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ssh := request{Name: "ssh"}
		board, _ := member(t, "board", allow.None, 0)
		laptop, _ := member(t, "laptop", allow.All, day)
		early := inproc.NewDevice(t, "early")
		c, err := cert.Sign(cert.Terms{ID: early.ID, Name: "early", Allow: allow.All, Signed: time.Now().Add(365 * day)}, owner.Key)
		must(t, err)
		early.Join(c)
		must(t, visit(t, early, board, ssh))
		wantRefusal(t, visit(t, laptop, board, ssh), "has expired")

		must(t, board.Revoke(owner.Revoke(c)))
		must(t, visit(t, laptop, board, ssh))
		board.Restart()
		must(t, visit(t, laptop, board, ssh))
	})
}

func TestChangesActWhileTheDevicesTouch(t *testing.T) {
	touching(t, func(t *testing.T, laptop, board *inproc.Device) {
		ssh := request{Name: "ssh"}
		laptop.Join(owner.Sign(laptop.ID, "laptop", "logs", 0))
		wantRefusal(t, try(t, laptop, board, ssh), "another fleet key")
		board.Join(otherOwner.Sign(board.ID, "board", allow.None, 0))
		wantRefusal(t, try(t, laptop, board, ssh), "another fleet key")
		board.Join(owner.Sign(board.ID, "board", allow.None, 0))
		time.Sleep(time.Second)
		wantRefusal(t, try(t, laptop, board, ssh), "does not allow")

		for why, end := range map[string]func(*cert.Certificate){
			"expired":          func(*cert.Certificate) { time.Sleep(time.Hour) },
			"revoked":          func(c *cert.Certificate) { must(t, laptop.Revoke(owner.Revoke(c))) },
			"no longer paired": func(*cert.Certificate) { must(t, laptop.Broker.LeaveFleets(t.Context(), root)) },
		} {
			c := owner.Sign(laptop.ID, "laptop", "ssh", time.Hour)
			laptop.Join(c)
			client, _ := open(t, laptop, board, ssh, request{Name: "ssh", Paired: true})
			end(c)
			err := testrig.Expect(client, nil)
			synctest.Wait()
			if ended := status(laptop).Ended; err == nil || !strings.Contains(ended[len(ended)-1].Reason, why) {
				t.Errorf("%s: the channel ended with %v, as %+v", why, err, ended)
			}
		}
	})
}

func TestAnOwnerIsReplacedWithoutAGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		laptop, _ := member(t, "laptop", allow.All, 0)
		board, _ := member(t, "board", allow.None, 0)
		old, _ := member(t, "old", allow.All, 0)
		for _, keep := range []bool{true, false} {
			for d, name := range map[*inproc.Device]string{laptop: "laptop", board: "board"} {
				must(t, d.Broker.JoinFleet(t.Context(), root, otherOwner.Sign(d.ID, name, allow.All, 0).String(), keep))
				d.Restart()
				must(t, visit(t, laptop, board, request{Name: "ssh", Peer: "board"}))
			}
			if err := visit(t, old, board, request{Name: "ssh"}); (err == nil) != keep {
				t.Errorf("with keep %v, the old owner's laptop got %v", keep, err)
			}
		}
	})
}

func TestACopiedCertificateGivesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var journal log
		_, c := member(t, "laptop", allow.All, 0)
		board, _ := member(t, "board", allow.None, 0, journal.option)
		thief := inproc.NewDevice(t, "thief")
		if err := thief.Broker.JoinFleet(t.Context(), root, c.String(), false); err == nil || !strings.Contains(err.Error(), "is for the device "+c.ID()) {
			t.Errorf("joining gave %v", err)
		}
		must(t, os.WriteFile(filepath.Join(thief.StateDir, store.CertificateName), []byte(c.String()), 0o644))
		thief.Restart()
		wantRefusal(t, visit(t, thief, board, request{Name: "ssh"}), "is for the device "+c.ID())

		// A changed daemon shows it all the same, or one of its own making under the owner's hint.
		for i, shown := range []*cert.Certificate{c, otherOwner.Sign(thief.ID, "laptop", allow.All, 0)} {
			thief.Join(owner.Sign(thief.ID, "unused", allow.None, 0))
			thief.Fleets.Joined()[0].Own = shown
			wantCode(t, visit(t, thief, board, request{Name: "ssh"}), fault.NotPaired)
			if n := journal.count("certificate refused"); n != i+1 {
				t.Errorf("%d were refused", n)
			}
		}
	})
}

func TestANameOfTwoDevicesIsAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		laptop, _ := member(t, "laptop", allow.All, 0)
		broken, c := member(t, "door", allow.None, 0)
		spare, _ := member(t, "Door", allow.None, 0)
		must(t, visit(t, laptop, broken, request{Name: "ssh"}))
		must(t, visit(t, laptop, spare, request{Name: "ssh"}))
		wantCode(t, visit(t, laptop, spare, request{Name: "ssh", Peer: "door"}), fault.UnknownPeer)
		must(t, laptop.Revoke(owner.Revoke(c)))
		must(t, visit(t, laptop, spare, request{Name: "ssh", Peer: "door"}))
		wantCode(t, visit(t, laptop, spare, request{Name: "ssh", Peer: "window"}), fault.Timeout)

		stranger := inproc.NewDevice(t, "door")
		defer tap(laptop, stranger)()
		if got := pair(t, laptop, stranger, request{}); got.Label != "door-2.paired" {
			t.Errorf("a device that calls itself door was stored as %q", got.Label)
		}
		_, err := laptop.Broker.Unpair(t.Context(), root, "door")
		wantRefusal(t, err, "known by its certificate")
	})
}

func TestRevocationsOutlastLeavingAndAShortTap(t *testing.T) {
	testrig.Slow(t)
	synctest.Test(t, func(t *testing.T) {
		laptop, c := member(t, "laptop", allow.All, 0)
		board, _ := member(t, "board", allow.None, 0)
		_, err := laptop.Fleets.Revoke(c.FleetKey(), owner.RevokeMany(0, 200))
		must(t, errors.Join(err, laptop.Fleets.Save(), laptop.Broker.LeaveFleets(t.Context(), root)))
		laptop.Restart()
		laptop.Join(c)
		for known := 0; known < 200; {
			part := tap(laptop, board)
			time.Sleep(time.Second)
			part()
			board.Restart()
			now := len(board.Fleets.Of(c.FleetKey()).Revocations().List())
			if now <= known || known == 0 && now == 200 {
				t.Fatalf("a short tap took the board from %d revocations to %d", known, now)
			}
			known = now
		}
	})
}
