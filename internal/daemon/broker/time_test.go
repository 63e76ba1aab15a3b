package broker_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

var ssh = request{Name: "ssh"}

func TestNothingThatWasSignedTakesABoardsTimeBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		board, first := member(t, "board", allow.None, 0)
		stopClock(board)
		expired, _ := member(t, "expired", allow.All, 40*day)
		start, lost := time.Now(), strings.Repeat("1", 64)
		revoke := func(serial, at time.Duration) cert.Revocation {
			return owner.RevokeAt(owner.SignAt(lost, "lost", allow.All, start.Add(serial), 0), start.Add(at))
		}
		wantTime := func(after string, want time.Duration, source string) {
			t.Helper()
			board.Restart()
			if f := fleetOf(t, board); !f.Now.Equal(start.Add(want)) || !strings.Contains(f.NowFrom, source) {
				t.Errorf("after %s, the time is %v, from %q", after, f.Now, f.NowFrom)
			}
		}
		must(t, board.Revoke(revoke(day, 50*day)))
		must(t, expired.Revoke(revoke(2*day, 20*day)))
		wantRefusal(t, visit(t, expired, board, ssh), "has expired")
		wantTime("a wider revocation that was signed earlier", 50*day, "the revocation of "+lost)

		board.Join(owner.SignAt(board.ID, "renewed", allow.None, start.Add(60*day), 0))
		board.Join(first)
		wantTime("going back to an older certificate", 60*day, `the certificate of "renewed"`)

		must(t, board.Broker.LeaveFleets(t.Context(), root))
		board.Restart()
		board.Join(first)
		wantTime("leaving and joining again", 60*day, `"renewed"`)
	})
}

func TestASynchronisedClockIsKeptAndOutweighsTheFuture(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		board, _ := member(t, "board", allow.None, 0)
		board.Synchronised.Store(true)
		laptop, _ := member(t, "laptop", allow.All, 10*day)
		early := inproc.NewDevice(t, "early")
		future := owner.SignAt(early.ID, "early", allow.All, time.Now().Add(365*day), 0)
		early.Synchronised.Store(true)
		early.Join(future)
		if got := fmt.Sprint(status(early).Warnings); !strings.Contains(got, "in the future") {
			t.Errorf("the warnings are %s", got)
		}
		must(t, early.Revoke(owner.RevokeAt(owner.Sign(strings.Repeat("1", 64), "gone", allow.None, 0), future.Signed())))
		must(t, visit(t, early, board, ssh))
		board.Synchronised.Store(false)
		board.Restart()
		must(t, visit(t, laptop, board, ssh))

		board.Synchronised.Store(true)
		time.Sleep(10*day + time.Hour)
		board.Broker.Tick()
		time.Sleep(time.Minute)
		board.Synchronised.Store(false)
		stopClock(board)
		wantRefusal(t, visit(t, laptop, board, ssh), "has expired")
		if got := fleetOf(t, board).NowFrom; !strings.Contains(got, "last synchronised") {
			t.Errorf("the time is from %q", got)
		}
	})
}

func TestACertificateFromTheFutureIsNamedAndCuredByTouch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		board := inproc.NewDevice(t, "board")
		future := owner.SignAt(board.ID, "board7", allow.None, time.Now().Add(365*day), 0)
		board.Join(future)
		victim, _ := member(t, "victim", allow.All, 0)
		other, _ := member(t, "other", allow.None, 30*day)
		touch(victim, board)
		err := visit(t, victim, other, request{Name: "ssh", Paired: true})
		wantRefusal(t, err, `going by the certificate of "board7"`)

		carry(t, victim, cert.RevocationLine(owner.Revoke(future).Raw))
		carry(t, victim, owner.Sign(board.ID, "board7", allow.None, 30*day).String())
		must(t, visit(t, victim, other, request{Name: "ssh", Paired: true}))
		touch(victim, board)
		board.Restart()
		if f := fleetOf(t, board); f.State != "valid" || f.NowFrom != "" {
			t.Errorf("the board is %+v", f)
		}
		must(t, visit(t, victim, board, request{Name: "ssh", Peer: "board7"}))
	})
}
