package emu

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

var errFieldLost = errors.New("the initiator's field went off")

// A station is one antenna. The air's lock guards its fields.
type station struct {
	air   *Air
	place int
	inbox chan reception

	polling    bool      // as initiator, it waits for an answer
	identity   *identity // as target, it waits to be activated
	activated  bool      // as target, it keeps one frame until it is asked for it
	isCard     bool      // that was by RATS, and not by ATR_REQ
	activeMode bool      // each side makes its own field, so a target has none to lose
	working    bool      // as a card, it asks the reader for more time
	heardRate  dep.Rate  // as target, the rate of the last frame
}

// A reception is a frame, or the reason why there is none.
type reception struct {
	frame []byte
	err   error
}

// become changes the station's state, and drops any frame that it had kept.
func (s *station) become(polling bool, id *identity) {
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	s.polling, s.identity, s.activated = polling, id, false
	s.drain()
}

// switchOff makes the station idle, and takes its field from any target.
func (s *station) switchOff() {
	s.become(false, nil)
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	s.activeMode = false
	if other := s.neighbour(); other != nil {
		other.loseField()
	}
}

// loseField ends a target's activation. It needs the lock.
func (s *station) loseField() {
	if s.activated && !s.activeMode {
		s.activated = false
		s.deliver(reception{err: errFieldLost})
	}
}

func (s *station) setActiveMode(on bool) {
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	s.activeMode = on
}

func (s *station) inActiveMode() bool {
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	return s.activeMode
}

func (s *station) drain() {
	select {
	case <-s.inbox:
	default:
	}
}

func (s *station) deliver(r reception) {
	s.drain()
	s.inbox <- r
}

// carry sends a frame, and calls arrive under the lock unless it is lost.
func (s *station) carry(ctx context.Context, rate dep.Rate, frame []byte, fromInitiator bool, arrive func(reception)) {
	a := s.air
	if !sleep(ctx, a.airTime(rate, len(frame))) {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	fate := Arrives
	if a.filter != nil && s.neighbour() != nil {
		fate = a.filter(frame, fromInitiator)
	}
	if !a.carries(rate) {
		fate = Lost
	}
	switch fate {
	case Arrives:
		arrive(reception{frame: bytes.Clone(frame)})
	case Damaged:
		arrive(reception{err: dep.ErrDamaged})
	}
}

func (s *station) await(ctx context.Context, wait time.Duration) ([]byte, error) {
	select {
	case r := <-s.inbox:
		return r.frame, r.err
	case <-time.After(wait):
		return nil, dep.ErrTimeout
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// request is an initiator's exchange.
func (s *station) request(ctx context.Context, rate dep.Rate, frame []byte, wait time.Duration) ([]byte, error) {
	s.become(true, nil)
	defer s.become(false, nil)
	var automatic [][]byte
	s.carry(ctx, rate, frame, true, func(r reception) {
		for _, id := range s.inRange() {
			if answer := id.answer(r.frame); answer != nil {
				automatic = append(automatic, answer)
			}
		}
		if target := s.neighbour(); target != nil {
			target.heardRate = rate
			target.hear(r, s.activeMode)
		}
	})
	if len(automatic) > 0 {
		s.carry(ctx, rate, automatic[0], false, func(r reception) {
			if len(automatic) > 1 { // They collide.
				r = reception{err: dep.ErrDamaged}
			}
			s.deliver(r)
		})
	}
	for {
		wasAsked := s.isAskedForTime()
		answer, err := s.await(ctx, wait)
		if !errors.Is(err, dep.ErrTimeout) || !wasAsked && !s.isAskedForTime() {
			return answer, err
		}
	}
}

// hear takes an initiator's frame. It needs the lock.
func (s *station) hear(r reception, activeMode bool) {
	switch id := s.identity; {
	case id == nil:
	case id.deafToF && isRequest(r.frame) && r.frame[0] != 0xf0:
	case isRequest(r.frame, 0x00) && !id.cardOnly && (!activeMode || id.takesActiveMode): // ATR_REQ
		s.identity, s.activated, s.activeMode, s.isCard = nil, true, activeMode, false
	case bytes.Equal(r.frame, rats) && id.answersRATS:
		s.identity, s.activated, s.activeMode, s.isCard = nil, true, false, true
	}
	if s.activated && s.activeMode == activeMode && (r.err != nil || s.isCard || isRequest(r.frame)) {
		s.deliver(r)
	}
}

// isRequest reports whether frame is an initiator's, of NFC-DEP, and goes on so.
func isRequest(frame []byte, then ...byte) bool {
	return bytes.HasPrefix(Command(frame), append([]byte{0xd4}, then...))
}

// Command returns the part of an NFC-DEP frame from its first command byte on, whatever
// its bit rate. That is at least two bytes. It returns nil for any other frame.
func Command(frame []byte) []byte {
	if len(frame) > 2 && frame[0] == 0xf0 && int(frame[1]) == len(frame)-1 && frame[2]&^1 == 0xd4 { // at 106A
		frame = frame[1:]
	}
	if len(frame) < 3 || frame[1]&^1 != 0xd4 {
		return nil
	}
	return frame[1:]
}

// respond is a target's exchange. With an identity, it waits to be activated.
func (s *station) respond(ctx context.Context, rate dep.Rate, id *identity, answer []byte, wait time.Duration) ([]byte, error) {
	if id != nil {
		s.become(false, id)
		defer func() {
			s.air.mu.Lock()
			defer s.air.mu.Unlock()
			s.identity = nil
		}()
	}
	if len(answer) > 0 {
		s.carry(ctx, rate, answer, false, func(r reception) {
			if initiator := s.neighbour(); initiator != nil && s.activated {
				if s.drain(); initiator.polling {
					initiator.deliver(r)
				}
			}
		})
	}
	if wait == 0 {
		return nil, nil
	}
	return s.await(ctx, wait)
}

// discoveryTime covers the guard time after the field comes on, and the time
// slots in which targets answer.
const discoveryTime = 10 * time.Millisecond

// discover is a firmware's poll on one technology, with its anticollision.
func (s *station) discover(ctx context.Context, rate dep.Rate) []*identity {
	s.switchOff()
	if !sleep(ctx, discoveryTime) {
		return nil
	}
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	if rate == dep.Rate106A && (len(s.air.tags[s.place]) > 0 || s.air.bankCards[s.place] != nil) {
		s.air.tagRead.fire()
	}
	if rate != dep.Rate106A && s.air.missesTypeF || !s.air.carries(rate) {
		return nil
	}
	found := slices.DeleteFunc(s.inRange(), func(id *identity) bool { return !id.hears(rate != dep.Rate106A) })
	for _, id := range found {
		if id.changesUID {
			rand.Read(id.nfcid1[:])
		}
	}
	return found
}

// An identity is what a target tells a poll, without its host's help.
type identity struct {
	sensRes               [2]byte
	nfcid1                [3]byte
	selRes                byte
	nfcid2                [8]byte
	deafToA, deafToF      bool
	takesActiveMode       bool
	answersRATS, cardOnly bool
	changesUID            bool      // at each discovery
	bankCard              *BankCard // nil for all others
}

const selResCard, selResDEP = 0x20, 0x40

func (id *identity) hears(typeF bool) bool { return typeF && !id.deafToF || !typeF && !id.deafToA }
func (id *identity) speaksDEP() bool       { return id.selRes&selResDEP != 0 }
func (id *identity) speaksISODEP() bool    { return id.selRes&selResCard != 0 }

// uid starts with 08 if it is random.
func (id *identity) uid() []byte {
	if id.bankCard != nil {
		return append([]byte{0x3a}, id.nfcid1[:]...)
	}
	return append([]byte{0x08}, id.nfcid1[:]...)
}

// sensfRes has its length byte and its command code.
func (id *identity) sensfRes() []byte {
	return slices.Concat([]byte{18, 0x01}, id.nfcid2[:], make([]byte, 8))
}

func (id *identity) answer(request []byte) []byte {
	typeF := len(request) == 6 && request[1] == 0x00
	switch n := id.nfcid1; {
	case !id.hears(typeF):
	case typeF: // SENSF_REQ
		return id.sensfRes()
	case bytes.Equal(request, []byte{0x26}): // SENS_REQ
		return id.sensRes[:]
	case bytes.Equal(request, []byte{0x93, 0x20}): // SDD_REQ
		return append(id.uid(), id.uid()[0]^n[0]^n[1]^n[2])
	case bytes.HasPrefix(request, []byte{0x93, 0x70}): // SEL_REQ
		return []byte{id.selRes}
	}
	return nil
}
