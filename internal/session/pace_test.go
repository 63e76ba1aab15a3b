package session

import (
	"io"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// The kernel's timer for a lost link is 900 ms, and spans a packet each way.
func TestPacketsGrowOnlyAsFarAsTheSpeedAllows(t *testing.T) {
	for speed, want := range map[time.Duration]int{1000: 249, 4500: 500, 12_000: 1002} {
		eachSuite(t, func(t *testing.T, newDevice func(testing.TB) *device) {
			a, b, air, longest := newDevice(t), newDevice(t), newAir(249, speed), 0
			air.Info.MaxPDU = 1002
			air.Filter = func(pdu []byte, _ bool) [][]byte { longest = max(longest, len(pdu)); return [][]byte{pdu} }
			wait := tap(t, air, a, b)
			x, y := open(t, <-a.sessions, b)
			go func() { _, _ = x.Write(make([]byte, window)) }()
			_, err := io.ReadFull(y, make([]byte, window))
			must(t, err)
			air.Cut()
			if wait(); longest != want {
				t.Errorf("at %d B/s the longest PDU had %d bytes, want %d", speed, longest, want)
			}
		})
	}
}

// The second write follows before the first one's last packet is acknowledged.
func TestPacketsAreShortAgainAfterAPause(t *testing.T) {
	eachSuite(t, func(t *testing.T, newDevice func(testing.TB) *device) {
		a, b, air := newDevice(t), newDevice(t), newAir(249, 10_000)
		air.Info.MaxPDU = 1002
		var longest atomic.Int64
		air.Filter = func(pdu []byte, _ bool) [][]byte {
			longest.Store(max(longest.Load(), int64(len(pdu))))
			return [][]byte{pdu}
		}
		wait := tap(t, air, a, b)
		x, y := open(t, <-a.sessions, b)
		longestFor := func(size int) int64 {
			longest.Store(0)
			go func() { _, _ = x.Write(make([]byte, size)) }()
			_, err := io.ReadFull(y, make([]byte, size))
			must(t, err)
			return longest.Load()
		}
		bulk, next := longestFor(window/2), longestFor(1000)
		air.Cut()
		if wait(); bulk <= 249 || next > 249 && x.Carrier().Peer().Suite == "noise" {
			t.Errorf("the longest PDU had %d bytes in bulk, and %d after it", bulk, next)
		}
	})
}

func TestPacketsStayLongBothWaysOnlyIfTheControllerChainsFrames(t *testing.T) {
	for _, chains := range []bool{false, true} {
		p := pacer{sch: &secure.SCH{ChainsFrames: chains}, timePerFrame: 8 * time.Millisecond}
		p.gotData()
		if got := p.linkFramesPerPacket(); (got > 1) != chains {
			t.Errorf("with chaining %v, a packet fills %d frames", chains, got)
		}
	}
}
