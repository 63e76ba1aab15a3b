// Package rcs380 emulates Sony RC-S380 readers for tests in the virtual machine.
// Each is a USB device on vhci-hcd, to which the stock port100 driver binds. It
// follows that driver's source, and has never been compared with a real reader.
package rcs380

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

// A Fate is what the air does to a frame.
type Fate int

// The fates.
const (
	Arrives Fate = iota
	Lost
	Damaged
)

// An Air has two places, each for a reader or a dep target.
type Air struct {
	mu     sync.Mutex // also guards the stations
	kbits  int
	parted bool
	filter func(frame []byte, fromInitiator bool) Fate
	places [2]*station
}

// Part moves the devices apart, or together again.
func (a *Air) Part(parted bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.parted = parted
}

// SetRate charges this many kbit/s, or with zero the rate in use. The kernel
// always moves an LLCP link to 424.
func (a *Air) SetRate(kbits int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.kbits = kbits
}

// SetFilter has filter, which is never called twice at once, judge each frame.
func (a *Air) SetFilter(filter func(frame []byte, fromInitiator bool) Fate) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.filter = filter
}

// airTime counts the CRC, and either a parity bit for each byte or a preamble.
func (a *Air) airTime(rate dep.Rate, size int) time.Duration {
	a.mu.Lock()
	defer a.mu.Unlock()
	kbits := a.kbits
	if kbits == 0 {
		kbits = 106 << rate
	}
	bits := 8 * (size + 2 + 8)
	if kbits == 106 {
		bits = 9 * (size + 2)
	}
	return time.Duration(bits) * time.Millisecond / time.Duration(kbits)
}

// A station is one antenna.
type station struct {
	air   *Air
	place int
	inbox chan []byte // nil stands for a damaged frame

	polling   bool      // as initiator, it waits for an answer
	identity  *identity // as target, it waits to be activated
	activated bool      // as target, it keeps one frame until it is asked for it
}

func (a *Air) occupy(place int) *station {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.places[place] = &station{air: a, place: place, inbox: make(chan []byte, 1)}
	return a.places[place]
}

// become changes the station's state, and drops any frame that it had kept.
func (s *station) become(polling bool, id *identity, activated bool) {
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	s.polling, s.identity, s.activated = polling, id, activated
	s.drain()
}

func (s *station) drain() {
	select {
	case <-s.inbox:
	default:
	}
}

// carry takes a frame across, and calls arrive under the lock if it gets there.
func (s *station) carry(ctx context.Context, rate dep.Rate, frame []byte, fromInitiator bool, arrive func(other *station, frame []byte)) {
	a := s.air
	select {
	case <-time.After(a.airTime(rate, len(frame))):
	case <-ctx.Done():
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	other, fate := a.places[1-s.place], Arrives
	if other == nil || a.parted {
		return
	}
	if a.filter != nil {
		fate = a.filter(frame, fromInitiator)
	}
	switch fate {
	case Arrives:
		arrive(other, bytes.Clone(frame))
	case Damaged:
		arrive(other, nil)
	}
}

func (s *station) deliver(frame []byte) {
	s.drain()
	s.inbox <- frame
}

func (s *station) await(ctx context.Context, wait time.Duration) ([]byte, error) {
	select {
	case frame := <-s.inbox:
		if frame == nil {
			return nil, dep.ErrDamaged
		}
		return frame, nil
	case <-time.After(wait):
		return nil, dep.ErrTimeout
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// request is an initiator's exchange.
func (s *station) request(ctx context.Context, rate dep.Rate, frame []byte, wait time.Duration) ([]byte, error) {
	s.become(true, nil, false)
	defer s.become(false, nil, false)
	var automatic []byte
	s.carry(ctx, rate, frame, true, func(target *station, frame []byte) {
		if target.identity != nil && isRequest(frame, 0x00) { // ATR_REQ
			target.identity, target.activated = nil, true
		}
		if target.identity != nil {
			automatic = target.identity.answer(frame)
		} else if target.activated && (frame == nil || isRequest(frame)) {
			target.deliver(frame)
		}
	})
	if automatic != nil {
		s.carry(ctx, rate, automatic, false, func(_ *station, frame []byte) { s.deliver(frame) })
	}
	return s.await(ctx, wait)
}

// isRequest reports whether frame is an initiator's, of NFC-DEP, and goes on so.
func isRequest(frame []byte, then ...byte) bool {
	if len(frame) > 2 && frame[0] == 0xf0 && int(frame[1]) == len(frame)-1 && frame[2] == 0xd4 { // at 106A
		frame = frame[1:]
	}
	return len(frame) > 0 && bytes.HasPrefix(frame[1:], append([]byte{0xd4}, then...))
}

// respond is a target's exchange. With an identity, it waits to be activated.
func (s *station) respond(ctx context.Context, rate dep.Rate, id *identity, answer []byte, wait time.Duration) ([]byte, error) {
	if id != nil {
		s.become(false, id, false)
		defer func() {
			s.air.mu.Lock()
			defer s.air.mu.Unlock()
			s.identity = nil
		}()
	}
	if len(answer) > 0 {
		s.carry(ctx, rate, answer, false, func(initiator *station, frame []byte) {
			if s.drain(); initiator.polling {
				initiator.deliver(frame)
			}
		})
	}
	if wait == 0 {
		return nil, nil
	}
	return s.await(ctx, wait)
}

// An identity is what a target tells a poll, without its host's help.
type identity struct {
	sensRes          [2]byte
	nfcid1           [3]byte
	selRes           byte
	nfcid2           [8]byte
	deafToA, deafToF bool
}

func (id *identity) answer(request []byte) []byte {
	typeF := len(request) == 6 && request[1] == 0x00
	n := id.nfcid1
	switch {
	case typeF && id.deafToF, !typeF && id.deafToA:
	case typeF: // SENSF_REQ
		return slices.Concat([]byte{18, 0x01}, id.nfcid2[:], make([]byte, 8))
	case bytes.Equal(request, []byte{0x26}): // SENS_REQ
		return id.sensRes[:]
	case bytes.Equal(request, []byte{0x93, 0x20}): // SDD_REQ
		return []byte{0x08, n[0], n[1], n[2], 0x08 ^ n[0] ^ n[1] ^ n[2]}
	case bytes.HasPrefix(request, []byte{0x93, 0x70}): // SEL_REQ
		return []byte{id.selRes}
	}
	return nil
}
