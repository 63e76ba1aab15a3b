package isodep

import (
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/polled"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

const (
	// minPiece keeps a PDU from taking very many commands.
	minPiece = 32

	// A reader asks a busy card again at most this often, and for at most busyLimit.
	busyPeriod = 5 * time.Millisecond
	busyLimit  = 4 * time.Second
)

var (
	// ErrOtherCard is Select's error for a card that has answered, and lacks the application.
	ErrOtherCard = fmt.Errorf("%w: another kind of card is on the reader; hold a PN532 board that runs nfcsecd there, or a phone whose app is open", link.ErrNotPeer)

	errSilent    = fmt.Errorf("%w (the card does not answer)", link.ErrLost)
	errBadAnswer = errors.New("the card's answer breaks the protocol")
	errBusy      = errors.New("the card stays busy")
)

// A reader is the initiator's side of one link.
type reader struct {
	transmit func([]byte) ([]byte, error)
	limits   limits
}

// Select asks a card for the application, with one command, and returns the link to it.
// transmit sends a command and returns the answer. abort must make it fail, now and from now on.
func Select(adapter string, transmit func([]byte) ([]byte, error), abort func()) (link.Link, error) {
	answer, err := transmit(command{class: classISO, ins: insSelect, p1: selectByName, data: aid, room: anyRoom}.encode())
	if err != nil {
		return nil, err
	}
	if meansSilence(answer) {
		return nil, errSilent
	}
	data, word, _ := parseAnswer(answer)
	l, ok := parseLimits(data)
	// Some cards say yes to any name. A later version must still serve a reader of this one.
	if word != statusOK || !ok || l.version < version || l.piece < minPiece || l.piece > CommandData || l.pdu < nfcsec.MinMaxPDU {
		return nil, ErrOtherCard
	}
	r := &reader{transmit, l}
	longest := min(l.pdu, maxPieces*l.piece)
	return polled.New(polled.Medium{
		Info:     link.Info{Adapter: adapter, Initiator: true, FramePDU: longest, MaxPDU: longest},
		Exchange: r.exchange, Abort: abort,
	}), nil
}

// meansSilence reports whether an answer is one that some readers make up when the card gives none.
// The ACR122U gives no bytes, or 6300, and SpringCard's readers 6fxx. Our card never sends these.
func meansSilence(answer []byte) bool {
	data, word, ok := parseAnswer(answer)
	if !ok {
		return true
	}
	return len(data) == 0 && (word == 0x6300 || word>>8 == 0x64 || word>>8 == 0x6f)
}

func (r *reader) exchange(pdu []byte) ([]byte, error) {
	for ; len(pdu) > r.limits.piece; pdu = pdu[r.limits.piece:] {
		data, word, err := r.send(moreFollows, pdu[:r.limits.piece])
		if err != nil {
			return nil, err
		} else if word != statusOK || len(data) > 0 {
			return nil, errBadAnswer
		}
	}
	var answer []byte
	for start := time.Now(); ; pdu = nil {
		asked := time.Now()
		data, word, err := r.send(0, pdu)
		switch answer = append(answer, data...); {
		case err != nil:
			return nil, err
		case len(answer) > r.limits.pdu, word == statusMore && len(data) == 0, word == statusBusy && len(answer) > 0:
			return nil, errBadAnswer
		case word == statusOK:
			return answer, nil
		case time.Since(start) > busyLimit:
			return nil, errBusy
		case word == statusBusy:
			time.Sleep(time.Until(asked.Add(busyPeriod)))
		}
	}
}

// send returns an error for any status word but the three of a working link.
func (r *reader) send(p1 byte, data []byte) ([]byte, status, error) {
	answer, err := r.transmit(command{class: classOwn, ins: insExchange, p1: p1, data: data, room: anyRoom}.encode())
	data, word, _ := parseAnswer(answer)
	switch {
	case err != nil:
		return nil, 0, err
	case meansSilence(answer):
		return nil, 0, errSilent
	case len(answer) > MaxAPDU:
		return nil, 0, errBadAnswer
	case word != statusOK && word != statusMore && word != statusBusy:
		return nil, 0, fmt.Errorf("the card has ended the link, with the status %04x", uint16(word))
	}
	return data, word, nil
}
