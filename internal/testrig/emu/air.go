// Package emu emulates NFC controllers for tests. Debian's stock drivers bind, in the
// virtual machine, to Sony's RC-S380, the PN533 family and an NCI controller. A PN532
// sits on a pseudo-terminal, and needs no kernel driver.
//
// They all exchange frames on one [Air], so any two kinds can touch. They
// follow the drivers' source, and have never been compared with real hardware.
package emu

import (
	"context"
	"fmt"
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

// An Air has two places, each for a reader or another NFC-DEP device, and they
// touch until they are parted. Tags and a bank card can lie at either place.
type Air struct {
	mu       sync.Mutex // also guards the stations
	kbits    int
	busDelay time.Duration
	parted   bool
	filter   func(frame []byte, fromInitiator bool) Fate
	places   [2]*station
	tags     [2][]*identity

	bankCards [2]*identity // nil where there is none

	tooFast          dep.Rate // frames at this rate and above are lost; zero for none
	missesTypeF      bool
	tagRead, busUsed signal
}

// Part moves the two places apart, or together again.
func (a *Air) Part(parted bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.parted = parted
	for _, s := range a.places {
		if parted && s != nil {
			s.loseField()
		}
	}
}

// SetTags lays this many type 2 tags on the reader at a place, parted or not.
func (a *Air) SetTags(place, count int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.tags[place] = nil
	for i := range count {
		a.tags[place] = append(a.tags[place], &identity{sensRes: [2]byte{0x04, 0x00}, nfcid1: [3]byte{0x7a, 0x60, byte(i)}, deafToF: true})
	}
}

// MissTypeF makes a firmware's polls find targets only at 106A. That happens by chance
// when a target begins to listen between two polls.
func (a *Air) MissTypeF() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.missesTypeF = true
}

// SetFastestRate makes the two places couple so weakly that faster frames are lost.
func (a *Air) SetFastestRate(rate dep.Rate) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.tooFast = rate + 1
}

// carries needs the lock.
func (a *Air) carries(rate dep.Rate) bool { return a.tooFast == 0 || rate < a.tooFast }

// A signal wakes whoever waits for something to happen. It is nil while nobody does.
type signal chan struct{}

// fire needs the lock.
func (s *signal) fire() {
	if *s != nil {
		close(*s)
		*s = nil
	}
}

func (a *Air) await(ctx context.Context, s *signal, what string) error {
	fired := make(signal)
	a.mu.Lock()
	*s = fired
	a.mu.Unlock()
	select {
	case <-fired:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("waiting for %s: %w", what, context.Cause(ctx))
	}
}

// AwaitTagRead waits until a firmware's next poll has found a tag or a bank card.
func (a *Air) AwaitTagRead(ctx context.Context) error {
	return a.await(ctx, &a.tagRead, "a poll to find the tag")
}

// AwaitBus waits until a host next sends something. With a bus delay, that has not
// yet reached its chip.
func (a *Air) AwaitBus(ctx context.Context) error { return a.await(ctx, &a.busUsed, "a command") }

// SetRate charges this many kbit/s, or with zero the rate in use. The kernel
// always moves an LLCP link to 424.
func (a *Air) SetRate(kbits int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.kbits = kbits
}

// SetBusDelay makes everything that a host sends take this long to reach its chip.
func (a *Air) SetBusDelay(d time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.busDelay = d
}

// crossBus waits for the bus delay.
func (a *Air) crossBus() {
	a.mu.Lock()
	d := a.busDelay
	a.busUsed.fire()
	a.mu.Unlock()
	time.Sleep(d)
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

// occupy puts a new station in a place, instead of whatever was there.
func (a *Air) occupy(place int) *station {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.places[place] = &station{air: a, place: place, inbox: make(chan reception, 1)}
	return a.places[place]
}

// neighbour returns the station that s touches, or nil. It needs the lock.
func (s *station) neighbour() *station {
	if s.air.parted || s.air.places[s.place] != s {
		return nil
	}
	return s.air.places[1-s.place]
}

// inRange returns all that would answer a poll from s. It needs the lock.
func (s *station) inRange() []*identity {
	all := slices.Clone(s.air.tags[s.place])
	if card := s.air.bankCards[s.place]; card != nil {
		all = append(all, card)
	}
	if other := s.neighbour(); other != nil && other.identity != nil {
		all = append(all, other.identity)
	}
	return all
}

// sleep reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
