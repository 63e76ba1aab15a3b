package emu

import (
	"bytes"
	"slices"
	"sync"
	"time"
)

const (
	resetBaud = 115200

	// A sleeping chip misses what comes while it wakes.
	usualWakeTime, longestWakeTime = 700 * time.Microsecond, 2 * time.Millisecond

	// restTime is for PN532Options.NeedsRest.
	restTime = 900 * time.Microsecond
)

var ackFrame = []byte{0x00, 0x00, 0xff, 0x00, 0xff, 0x00}

// PN532Options choose among the outcomes that the chip's documents leave open, and the
// faults that users of real boards report.
type PN532Options struct {
	// LosesEarlyFrames drops a frame that arrives while the host has no
	// TgGetInitiatorCommand running. Otherwise the chip keeps it.
	LosesEarlyFrames bool

	// HidesFieldLoss lets TgGetInitiatorCommand go on waiting when the field has gone.
	HidesFieldLoss bool

	// SlowToWake takes as long to wake as the manual allows.
	SlowToWake bool

	// NeedsRest misses, above 115200 baud, what follows a response within about 1 ms.
	NeedsRest bool

	// FastestBaud, unless it is zero, is the highest rate at which anything crosses the line.
	FastestBaud int
}

// A Board is an emulated PN532 on a serial port. It needs no virtual machine.
type Board struct {
	line *serialLine
	done chan struct{}

	busy       sync.Mutex // held while bytes from the host are handled, and by Reset
	chip       pn532
	input      []byte
	stop       func() // ends the running command, and waits for it
	newBaud    int    // to take at the host's next ACK
	lowBattery bool   // until SAMConfiguration, the chip sleeps again after each frame
	options    PN532Options

	mu           sync.Mutex // guards the rest
	baud         int
	toWake       time.Duration // for how long the chip will still miss bytes
	wakingSince  time.Time     // zero unless a byte has begun to wake it
	restingUntil time.Time
	missed       int
	txAuto       byte
	lastResponse []byte
	noise        func(b []byte, toChip bool) []byte
}

// PlugPN532 puts a board in place 0 or 1, and makes path a link to its port.
func (a *Air) PlugPN532(place int, path string, options PN532Options) (*Board, error) {
	line, err := openSerialLine(path)
	if err != nil {
		return nil, err
	}
	b := &Board{line: line, done: make(chan struct{}), options: options, chip: pn532{station: a.occupy(place), options: options}, stop: func() {}}
	b.Reset()
	go b.serve()
	return b, nil
}

// Unplug takes the port away.
func (b *Board) Unplug() {
	b.line.close()
	<-b.done
	b.Reset()
}

// Reset is a power cut: the chip forgets all, and sleeps at its first baud rate.
func (b *Board) Reset() {
	b.busy.Lock()
	defer b.busy.Unlock()
	b.stop()
	b.chip.reset()
	b.input, b.newBaud, b.lowBattery = nil, 0, true
	b.fallAsleep()
	b.SetBaud(resetBaud)
}

func (b *Board) fallAsleep() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.toWake, b.wakingSince = usualWakeTime, (time.Time{}); b.options.SlowToWake {
		b.toWake = longestWakeTime
	}
}

// Missed counts the frames that the chip has missed, because it was asleep or resting.
func (b *Board) Missed() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.missed
}

// TxAuto returns that register, as the last command has left it.
func (b *Board) TxAuto() byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.txAuto
}

// Baud returns the rate that the chip is at.
func (b *Board) Baud() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.baud
}

// SetBaud puts the chip at a rate, as an earlier host may have.
func (b *Board) SetBaud(baud int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.baud = baud
}

// SetNoise has noise, which is never called twice at once, change what crosses the line.
func (b *Board) SetNoise(noise func(b []byte, toChip bool) []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.noise = noise
}

// cross charges for bytes on the line, and returns what arrives of them.
func (b *Board) cross(sent []byte, toChip bool) []byte {
	nap(wireTime(len(sent), b.Baud()))
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.options.FastestBaud > 0 && b.baud > b.options.FastestBaud {
		return nil
	}
	if b.noise != nil {
		return b.noise(slices.Clone(sent), toChip)
	}
	return sent
}

func (b *Board) serve() {
	defer close(b.done)
	for buf := make([]byte, 1024); ; {
		n, err := b.line.master.Read(buf)
		if err != nil {
			return
		}
		b.receive(buf[:n], b.line.hostBaud())
	}
}

func (b *Board) receive(sent []byte, hostBaud int) {
	b.busy.Lock()
	defer b.busy.Unlock()
	// A pseudo-terminal shows only the host's present rate. The ACK that confirms a
	// change may be read after the host has changed its own.
	if hostBaud != b.Baud() && (b.newBaud == 0 || hostBaud != b.newBaud) {
		return
	}
	start := time.Now()
	for arrived := b.cross(sent, true); len(arrived) > 0; start = (time.Time{}) {
		b.input, arrived = append(b.input, b.hear(arrived, start)...), nil
		for b.takeFrame() {
			if b.lowBattery {
				b.fallAsleep()
				b.input, arrived = nil, b.input
				break
			}
		}
	}
}

// hear returns those of the bytes for which the chip is awake. They began to cross at start,
// or with the zero time straight after a frame.
func (b *Board) hear(arrived []byte, start time.Time) []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.wakingSince.IsZero() && start.Sub(b.wakingSince) > longestWakeTime {
		b.toWake = 0
	}
	unheard := min(int(b.toWake/wireTime(1, b.baud)), len(arrived))
	if b.toWake -= wireTime(unheard, b.baud); unheard < len(arrived) {
		b.toWake = 0
	} else if unheard > 1 { // A lone postamble does not wake it.
		b.wakingSince = start
	}
	if !start.IsZero() && start.Before(b.restingUntil) && !bytes.HasSuffix(arrived, ackFrame) {
		unheard = len(arrived)
	}
	b.missed += min(1, bytes.Count(arrived[:unheard], []byte{0x00, 0xff}))
	return arrived[unheard:]
}
