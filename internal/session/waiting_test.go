package session

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// touch links two devices for a moment, and leaves them apart for the rest of a second. With
// answerLost, the initiator never gets VFY_RES.
func touch(t *testing.T, initiator, target *device, answerLost bool) {
	air := newAir(249, 10_000)
	air.Filter = func(pdu []byte, _ bool) [][]byte {
		if answerLost && pdu[0] == nfcsec.SEP(nfcsec.SCH, nfcsec.TypeVfyRes) {
			return nil
		}
		return [][]byte{pdu}
	}
	parted := tap(t, air, initiator, target)
	time.Sleep(200 * time.Millisecond)
	air.Cut()
	parted()
	time.Sleep(800 * time.Millisecond)
}

// leaveIdleSessions joins two devices by n links at once, and then parts them. It returns a's
// sessions, oldest first.
func leaveIdleSessions(t *testing.T, a, b *device, n int) (sessions []*Session) {
	patient(a, b)
	var partings []func()
	for range n {
		air := newAir(249, 10_000)
		parted := tap(t, air, a, b)
		partings = append(partings, air.Cut, parted)
		sessions = append(sessions, <-a.sessions)
		<-b.sessions
	}
	for _, part := range partings {
		part()
	}
	return sessions
}

// openUnheard opens a stream in a session that waits, as if the link had been lost under its OPEN.
// The stream's kind asks for no other session's link.
func openUnheard(t *testing.T, s *Session) *Stream {
	st, err := s.Open(Request{Name: "test", Kind: Rendezvous})
	must(t, err)
	return st
}

// The target has four newer sessions to offer, and knows of no stream in the oldest.
func TestIdleSessionsDoNotKeepAStreamWaiting(t *testing.T) {
	eachSuite(t, func(t *testing.T, newDevice func(testing.TB) *device) {
		a, b := newDevice(t), newDevice(t)
		openUnheard(t, leaveIdleSessions(t, a, b, maxOffers+2)[0])
		time.Sleep(2 * spareAfter)
		touch(t, a, b, false)
		touch(t, a, b, false)
		if len(b.incoming) != 1 {
			t.Error("the stream is still waiting after two taps")
		}
	})
}

// Each broken handshake leaves a with a session that b never began, and b's greetings are always full.
func TestIdleSessionsOfOnePeerDoNotCrowdOutAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, other := newDevice(t), newDevice(t), newDevice(t)
		openUnheard(t, leaveIdleSessions(t, other, a, 1)[0])
		leaveIdleSessions(t, a, b, maxOffers)
		for range maxWaiting {
			touch(t, a, b, true)
			touch(t, a, b, false)
		}
		touch(t, other, a, false)
		if len(a.incoming) != 1 {
			t.Errorf("the other peer's stream was lost, and %d sessions wait", len(a.manager.list()))
		}
	})
}

// Each side has streams that the other knows nothing of, in as many sessions as a greeting offers.
func TestOnlySessionsThatNeitherSideNeedsAreDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newDevice(t), newDevice(t)
		leaveIdleSessions(t, a, b, 3*maxOffers)
		onA, onB := a.manager.list(), b.manager.list()
		var streams []*Stream
		for i := range maxOffers {
			streams = append(streams, openUnheard(t, onA[i]), openUnheard(t, onB[maxOffers+i]))
		}
		touch(t, a, b, false)
		if n := len(a.manager.list()); n < len(onA) {
			t.Errorf("%d sessions are left while the peer may not have noticed the loss", n)
		}
		time.Sleep(spareAfter)
		for range 3 {
			touch(t, a, b, false)
		}
		for _, st := range streams {
			must(t, st.Carrier().Err())
		}
		for _, s := range onA[2*maxOffers:] {
			if s.Err() == nil {
				t.Error("a spare session still waits")
			}
		}
	})
}

// The peer may have lost that link already, and have a stream waiting in its session.
func TestAnIdleSessionOnALinkIsOfferedBeforeThoseThatWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newLockStepDevice(t), newLockStepDevice(t)
		leaveIdleSessions(t, a, b, maxOffers+1)
		tap(t, newAir(249, 10_000), a, b)
		time.Sleep(time.Second)
		c := a.startConn(secure.SCH{Info: nfcsec.Info{PID: a.suite.PID(), Binding: someBinding}})
		if c.offered()[0].session.Peer().Waiting {
			t.Error("a session that waits is offered first")
		}
	})
}
