package session

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// swapName is the name that a device takes for a stream between the daemons.
const swapName = "fleet/swap"

var swapRequest = Request{Name: swapName, Kind: BetweenDaemons}

// startSwap makes a stream between the daemons in s, which leads to peer.
func startSwap(t *testing.T, s *Session, peer *device) {
	t.Helper()
	local, err := s.Open(swapRequest)
	must(t, err)
	must(t, (<-peer.incoming).Accept())
	must(t, local.Accepted(t.Context()))
}

// linkUp joins two patient devices, and returns a's session and a function that parts them.
func linkUp(t *testing.T, a, b *device) (_ *Session, part func()) {
	patient(a, b)
	air := newAir(249, 10_000)
	parted := tap(t, air, a, b)
	<-b.sessions
	return <-a.sessions, func() {
		air.Cut()
		parted()
	}
}

func TestCutSwapsGiveTheirPlacesToAChannel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newDevice(t)
		for range maxWaiting {
			b := newDevice(t)
			s, part := linkUp(t, a, b)
			startSwap(t, s, b)
			part()
		}
		b := newDevice(t)
		s, part := linkUp(t, a, b)
		open(t, s, b)
		part()
		must(t, s.Err())
		if n := len(a.manager.list()); n != maxWaiting {
			t.Errorf("%d sessions wait", n)
		}
	})
}

func TestAChannelIsOfferedBeforeOlderSwaps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newLockStepDevice(t), newLockStepDevice(t)
		sessions := leaveIdleSessions(t, a, b, maxOffers+1)
		for _, s := range sessions[:maxOffers] {
			_, err := s.Open(swapRequest)
			must(t, err)
		}
		openUnheard(t, sessions[maxOffers])
		c := a.startConn(secure.SCH{Info: nfcsec.Info{PID: a.suite.PID(), Binding: someBinding}})
		if c.offered()[0].session != sessions[maxOffers] {
			t.Error("a session with only a swap is offered first")
		}
	})
}

func TestASwapNeitherTakesNorKeepsALink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newDevice(t), newDevice(t)
		ofChannel, part := linkUp(t, a, b)
		first, partFirst := linkUp(t, a, b)
		second, _ := linkUp(t, a, b)
		open(t, ofChannel, b)
		startSwap(t, first, b)
		startSwap(t, second, b)
		part()
		partFirst()
		time.Sleep(turnTime / 2)
		for range 4 * turnTime / seekPeriod {
			if ofChannel.Peer().Waiting {
				t.Fatal("the channel waits while a swap has the link")
			}
			time.Sleep(seekPeriod)
		}
	})
}

func TestTheDaemonsStreamsHaveALimitOfTheirOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newDevice(t), newDevice(t)
		s, _ := linkUp(t, a, b)
		for range maxDaemonStreams {
			startSwap(t, s, b)
		}
		if _, err := s.Open(swapRequest); !errors.Is(err, ErrTooManyStreams) {
			t.Errorf("one more swap gave %v", err)
		}
		for range MaxStreams {
			open(t, s, b)
		}
	})
}

func TestAPeersDaemonStreamsAreLimited(t *testing.T) {
	c, d := greetedConn(t)
	for i := range streamID(maxDaemonStreams + 10) {
		must(t, c.Receive(time.Now(), packet(frame{frameOpen, 2*i + 1, []byte(swapName)})))
	}
	if len(d.incoming) != maxDaemonStreams {
		t.Errorf("the host holds %d streams", len(d.incoming))
	}
}
