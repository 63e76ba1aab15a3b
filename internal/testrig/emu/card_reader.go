package emu

import (
	"context"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

const (
	iBlock   = 0x02
	cardRate = dep.Rate424F

	// The PN532's ATS allows frames of 64 bytes, and promises each answer within answerTime.
	cardFrameData = 64 - 3
	answerTime    = 154 * time.Millisecond
)

// rats asks a card for its ATS, and allows it frames of 256 bytes.
var rats = []byte{0xe0, 0x80}

// A CardReader is the radio half of a PC/SC reader: it finds a type A card and runs ISO-DEP.
// A whole APDU crosses as one frame, and is charged for the frames of its chain. A lost one
// is not sent again.
type CardReader struct {
	// PrefersDEP makes it choose NFC-DEP where a target offers both, and so find no card.
	PrefersDEP bool

	station *station
	powered bool
	uid     []byte
}

// CardReader puts a reader in a place.
func (a *Air) CardReader(place int) *CardReader { return &CardReader{station: a.occupy(place)} }

// Poll returns the ATR of the card, or nil if there is none. It activates a card that is not yet
// active, but first reports the loss of one that was.
func (r *CardReader) Poll(ctx context.Context) (atr []byte) {
	if r.powered && !r.hasCard() {
		r.PowerOff()
		return nil
	}
	if !r.powered {
		found := r.station.discover(ctx, dep.Rate106A)
		if len(found) == 0 || found[0].selRes&selResCard == 0 || r.PrefersDEP && found[0].speaksDEP() {
			return nil
		}
		if _, err := r.station.request(ctx, dep.Rate106A, rats, answerTime); err != nil {
			return nil
		}
		r.powered, r.uid = true, found[0].uid()
	}
	return []byte{0x3b, 0x80, 0x80, 0x01, 0x01} // The ATS has no historical bytes.
}

// UID returns that of the card that was last activated.
func (r *CardReader) UID() []byte { return r.uid }

// hasCard stands for the check of presence, which a card's firmware answers.
func (r *CardReader) hasCard() bool {
	r.station.air.mu.Lock()
	defer r.station.air.mu.Unlock()
	card := r.station.neighbour()
	return card != nil && card.activated && card.isCard
}

// PowerOff takes the field away.
func (r *CardReader) PowerOff() {
	r.powered = false
	r.station.switchOff()
}

// Transmit sends an APDU. If no answer comes in time, it gives the card up.
func (r *CardReader) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	const chainOverhead = 3 + 3 // a further block's header and CRC, and its acknowledgement
	if further := (len(apdu) - 1) / cardFrameData; further > 0 {
		nap(time.Duration(further) * r.station.air.airTime(cardRate, chainOverhead))
	}
	block, err := r.station.request(ctx, cardRate, slices.Concat([]byte{iBlock}, apdu), answerTime)
	if err != nil {
		r.PowerOff()
		return nil, err
	}
	return block[1:], nil
}

func (s *station) isActivated() bool {
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	return s.activated
}
