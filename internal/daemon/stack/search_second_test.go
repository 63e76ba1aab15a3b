package stack_test

import (
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
)

// The search's second link joins two other adapters of a and b. It is slow, so that much can
// happen on the first during one of its trips. Its frames are longer, so that a resume packs
// them differently.
const (
	slowTrip        = 100 * time.Millisecond
	slowRequestTime = 8 * time.Second

	// briefTime is enough for the first link's handshake and one full packet.
	briefTime = 65 * time.Millisecond
)

func (w *world) startSecond(initiator *side) {
	air := &linktest.Air{Info: link.Info{Adapter: "nfc1", FramePDU: 1002, MaxPDU: 1002}, Delay: slowTrip}
	w.second = w.link(air, initiator, initiator.other)
}

func (w *world) toggleSecond(initiator *side) {
	if w.second == nil {
		w.startSecond(initiator)
		return
	}
	if w.second.cut(); w.first == nil && w.nextAt == nil {
		w.touchAgain()
	}
}

// touchBriefly has the first link come and go while the second's VFY_REQ is on its way. The
// first comes back for good after that handshake.
func (w *world) touchBriefly(initiator *side) {
	w.first.cut()
	w.second.cut()
	w.startSecond(initiator)
	w.after(2*slowTrip+slowTrip/10, func() {
		w.touch(w.a, w.b)
		w.after(briefTime, func() {
			w.first.cut()
			w.after(3*slowTrip, w.touchAgain)
		})
	})
}

func (w *world) handOver() {
	w.first.cut()
	if w.nextAt = nil; w.second == nil {
		w.startSecond(w.b)
	}
}
