package emu

import (
	"bytes"
	"context"
	"slices"
	"sync"
)

const (
	resetBaud = 115200

	// wakeBytes is how many bytes a sleeping chip misses while it wakes.
	wakeBytes = 8
)

// PN532Options choose among the outcomes that the chip's documents leave open.
type PN532Options struct {
	// LosesEarlyFrames drops a frame that arrives while the host has no
	// TgGetInitiatorCommand running. Otherwise the chip keeps it.
	LosesEarlyFrames bool

	// HidesFieldLoss lets TgGetInitiatorCommand go on waiting when the field has gone.
	HidesFieldLoss bool
}

// A Board is an emulated PN532 on a serial port. It needs no virtual machine.
type Board struct {
	line *serialLine
	done chan struct{}

	busy    sync.Mutex // held while bytes from the host are handled, and by Reset
	chip    pn532
	input   []byte
	stop    func() // ends the running command, and waits for it
	newBaud int    // to take at the host's next ACK

	mu           sync.Mutex // guards the rest
	baud         int
	toWake       int // bytes that the chip will still miss
	lastResponse []byte
	noise        func(b []byte, toChip bool) []byte
}

// PlugPN532 puts a board in place 0 or 1, and makes path a link to its port.
func (a *Air) PlugPN532(place int, path string, options PN532Options) (*Board, error) {
	line, err := openSerialLine(path)
	if err != nil {
		return nil, err
	}
	b := &Board{line: line, done: make(chan struct{}), chip: pn532{station: a.occupy(place), options: options}, stop: func() {}}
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
	b.input, b.newBaud = nil, 0
	b.mu.Lock()
	defer b.mu.Unlock()
	b.baud, b.toWake = resetBaud, wakeBytes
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
	chargeFor(len(sent), b.Baud())
	b.mu.Lock()
	defer b.mu.Unlock()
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
	arrived := b.cross(sent, true)
	b.mu.Lock()
	missed := min(b.toWake, len(arrived))
	b.toWake -= missed
	b.mu.Unlock()
	b.input = append(b.input, arrived[missed:]...)
	for b.takeFrame() {
		continue
	}
}

// takeFrame handles the first frame of the input, and reports false if none is whole.
func (b *Board) takeFrame() bool {
	_, body, found := bytes.Cut(b.input, []byte{0x00, 0xff})
	if !found || len(body) < 2 {
		b.input = b.input[max(0, len(b.input)-3):]
		return false
	}
	length, lengthSum, head := int(body[0]), body[0]+body[1], 2
	switch {
	case body[0] == 0x00 && body[1] == 0xff:
		b.input = body[2:]
		b.acknowledged()
		return true
	case body[0] == 0xff && body[1] == 0x00:
		b.input = body[2:]
		b.repeat()
		return true
	case body[0] == 0xff && body[1] == 0xff:
		if len(body) < 5 {
			return false
		}
		length, lengthSum, head = int(body[2])<<8|int(body[3]), body[2]+body[3]+body[4], 5
	}
	if lengthSum != 0 || length > 265 {
		b.input = body
		return true
	}
	if len(body) <= head+length {
		return false
	}
	b.input = body[head+length+1:]
	if content := body[head : head+length]; byteSum(body[head:head+length+1]) == 0 && len(content) >= 2 && content[0] == 0xd4 {
		b.start(content[1], slices.Clone(content[2:]))
	}
	return true
}

func byteSum(b []byte) (sum byte) {
	for _, c := range b {
		sum += c
	}
	return sum
}

func (b *Board) acknowledged() {
	b.stop()
	if b.newBaud != 0 {
		b.SetBaud(b.newBaud)
		b.newBaud = 0
	}
}

func (b *Board) repeat() {
	b.mu.Lock()
	last := b.lastResponse
	b.mu.Unlock()
	b.send(last)
}

func (b *Board) send(frame []byte) {
	if arrived := b.cross(frame, false); b.line.hostBaud() == b.Baud() {
		_, _ = b.line.master.Write(arrived) // The port may have been unplugged.
	}
}

// start runs a command in place of any that is still running.
func (b *Board) start(code byte, args []byte) {
	b.stop()
	b.newBaud = 0
	if code == 0x10 && len(args) == 1 {
		b.newBaud = map[byte]int{4: 115200, 5: 230400, 6: 460800, 7: 921600}[args[0]]
	}
	b.mu.Lock()
	if code == 0x8c { // TgInitAsTarget sleeps until a field comes.
		b.toWake = wakeBytes
	}
	b.lastResponse = nil
	b.mu.Unlock()
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	b.stop = func() { cancel(); running.Wait() }
	running.Go(func() {
		var acknowledging sync.WaitGroup
		acknowledging.Go(func() { b.send([]byte{0x00, 0x00, 0xff, 0x00, 0xff, 0x00}) })
		response, known := b.chip.run(ctx, code, args)
		acknowledging.Wait()
		if ctx.Err() == nil {
			b.respond(code, response, known)
		}
	})
}

func (b *Board) respond(code byte, response []byte, known bool) {
	content := append([]byte{0xd5, code + 1}, response...)
	if !known {
		content = []byte{0x7f}
	}
	n := len(content)
	length := []byte{byte(n), -byte(n)}
	if n > 0xff {
		length = []byte{0xff, 0xff, byte(n >> 8), byte(n), -byte(n>>8) - byte(n)}
	}
	frame := slices.Concat([]byte{0x00, 0x00, 0xff}, length, content, []byte{-byteSum(content), 0x00})
	b.mu.Lock()
	b.lastResponse, b.toWake = frame, 0
	b.mu.Unlock()
	b.send(frame)
}
