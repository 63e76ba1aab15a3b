package embedded

import (
	"context"
	"errors"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/isodep"
)

const cardAdapter = "card"

var (
	cardHardware = report.Hardware{Driver: "program", Profile: "card", Abilities: "target only, for a card reader"}

	// notNow is the status word "conditions of use not satisfied". It ends the reader's link.
	notNow = []byte{0x69, 0x85}

	errReaderLost = errors.New("the reader has gone")
)

// A cardTap lasts from a reader's first APDU until the reader is lost.
type cardTap struct {
	commands, answers chan []byte
	lost              context.Context
	lose              context.CancelFunc
	ended             chan struct{} // closed once no link of this tap is served any more
}

// AnswerAPDU returns the card's answer to a reader's command.
func (d *Device) AnswerAPDU(command []byte) []byte {
	d.cardMu.Lock()
	defer d.cardMu.Unlock()
	if d.card == nil {
		d.card = d.startCardTap()
	}
	select {
	case d.card.commands <- slices.Clone(command):
	case <-d.card.lost.Done():
		return slices.Clone(notNow)
	}
	select {
	case answer := <-d.card.answers:
		return answer
	case <-d.card.lost.Done():
		return slices.Clone(notNow)
	}
}

// ReaderLost ends the card's link, if it has one.
func (d *Device) ReaderLost() {
	d.cardMu.Lock()
	defer d.cardMu.Unlock()
	if d.card != nil {
		d.card.lose()
		<-d.card.ended
		d.card = nil
	}
}

func (d *Device) startCardTap() *cardTap {
	tap := &cardTap{commands: make(chan []byte), answers: make(chan []byte), ended: make(chan struct{})}
	tap.lost, tap.lose = context.WithCancel(context.Background())
	end := func() {
		tap.lose()
		close(tap.ended)
	}
	started := d.engine.GoLink(func(ctx context.Context) {
		defer end()
		d.serveAsCard(ctx, isodep.Radio{Receive: tap.receive, Send: tap.send, Abort: tap.lose})
	})
	if !started {
		end()
	}
	return tap
}

func (d *Device) serveAsCard(ctx context.Context, radio isodep.Radio) {
	a := d.newAdapter(cardAdapter, cardHardware, link.Card)
	err := isodep.ServeCard(ctx, cardAdapter, radio, func(l link.Link) { a.serve(ctx, l) })
	a.reportIdle(ctx, err)
}

func (t *cardTap) receive() ([]byte, error) {
	select {
	case command := <-t.commands:
		return command, nil
	case <-t.lost.Done():
		return nil, errReaderLost
	}
}

func (t *cardTap) send(answer []byte) error {
	select {
	case t.answers <- answer:
		return nil
	case <-t.lost.Done():
		return errReaderLost
	}
}
