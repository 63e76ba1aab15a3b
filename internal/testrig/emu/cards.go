package emu

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nfcsecd/nfcsecd/dep"
)

var (
	phoneATS    = []byte{0x05, 0x78, 0x80, 0x70, 0x02}
	bankCardATS = []byte{0x07, 0x78, 0x80, 0x71, 0x02, 0x31, 0xc0}

	errNoCard = errors.New("the card does not answer")
)

// A BankCard speaks ISO-DEP, has a fixed UID, and refuses every command.
type BankCard struct {
	Serial   byte         // the last byte of its UID
	Commands atomic.Int32 // how many it has got
}

// SetBankCard lays a card on the reader at a place, parted or not. With nil, it lifts the card.
func (a *Air) SetBankCard(place int, card *BankCard) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.bankCards[place] = nil
	if card != nil {
		a.bankCards[place] = &identity{sensRes: [2]byte{0x04, 0x00}, nfcid1: [3]byte{0xba, 0x4c, card.Serial}, selRes: selResCard, deafToF: true, bankCard: card}
	}
}

// A Phone is a card that an app runs. Its UID is new whenever a field comes on, and it asks the
// reader for more time for as long as the app works on an answer. One goroutine uses it.
type Phone struct{ station *station }

// Phone puts a phone in a place. It answers polls only during Await.
func (a *Air) Phone(place int) *Phone { return &Phone{a.occupy(place)} }

// Await returns once a reader has activated the phone.
func (p *Phone) Await(ctx context.Context) error {
	id := &identity{sensRes: [2]byte{0x04, 0x00}, selRes: selResCard, deafToF: true, answersRATS: true, cardOnly: true, changesUID: true}
	for ctx.Err() == nil {
		if frame, _ := p.station.respond(ctx, 0, id, nil, forEver); bytes.Equal(frame, rats) {
			_, err := p.station.respond(ctx, dep.Rate106A, nil, phoneATS, 0)
			return err
		}
	}
	return context.Cause(ctx)
}

// Receive returns the reader's next command. It fails once the field has gone.
func (p *Phone) Receive(ctx context.Context) ([]byte, error) {
	for {
		block, err := p.station.await(ctx, forEver)
		if err == nil {
			p.station.setWorking(true)
			return block[1:], nil
		}
		if !errors.Is(err, dep.ErrDamaged) {
			return nil, err
		}
	}
}

// Send answers the last command.
func (p *Phone) Send(ctx context.Context, answer []byte) error {
	defer p.station.setWorking(false)
	if !p.station.isActivated() {
		return errFieldLost
	}
	return p.station.sendBlock(ctx, answer)
}

// An App is the card in a phone, such as a device of package mobile.
type App interface {
	AnswerAPDU(command []byte) []byte
	ReaderLost()
}

// Run gives each reader's commands to an app, until stop is called.
func (p *Phone) Run(app App) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for p.Await(ctx) == nil {
			p.answerAll(ctx, app)
			app.ReaderLost()
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

func (p *Phone) answerAll(ctx context.Context, app App) {
	for {
		command, err := p.Receive(ctx)
		if err != nil || p.Send(ctx, app.AnswerAPDU(command)) != nil {
			return
		}
	}
}

// sendBlock sends a card's answer, at the rate of the reader's command.
func (s *station) sendBlock(ctx context.Context, answer []byte) error {
	s.air.mu.Lock()
	rate := s.heardRate
	s.air.mu.Unlock()
	_, err := s.respond(ctx, rate, nil, slices.Concat([]byte{iBlock}, answer), 0)
	return err
}

func (s *station) setWorking(working bool) {
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	s.working = working
}

// isAskedForTime reports whether the card that s has activated asks for more time.
func (s *station) isAskedForTime() bool {
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	card := s.neighbour()
	return card != nil && card.activated && card.working
}

// activateCard is a firmware's RATS to a card that it has discovered. It returns the ATS.
func (s *station) activateCard(ctx context.Context, id *identity) ([]byte, error) {
	if id.bankCard != nil {
		return bankCardATS, nil
	}
	return s.request(ctx, dep.Rate106A, rats, answerTime)
}

// transmit is a firmware's exchange of one APDU with a card that it has activated, at 106 kbit/s.
func (s *station) transmit(ctx context.Context, id *identity, apdu []byte) ([]byte, error) {
	if id.bankCard == nil {
		block, err := s.request(ctx, dep.Rate106A, slices.Concat([]byte{iBlock}, apdu), answerTime)
		if err != nil {
			return nil, err
		}
		return block[1:], nil
	}
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	if s.air.bankCards[s.place] != id {
		return nil, errNoCard
	}
	id.bankCard.Commands.Add(1)
	return []byte{0x6a, 0x82}, nil
}

// APDU returns the command or the answer in a frame of ISO-DEP, or nil for any other frame.
func APDU(frame []byte) []byte {
	if len(frame) < 3 || frame[0] != iBlock {
		return nil
	}
	return frame[1:]
}
