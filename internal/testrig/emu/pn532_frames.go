package emu

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"time"
)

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
	b.send(last, false)
}

func (b *Board) send(frame []byte, thenRest bool) {
	arrived := b.cross(frame, false)
	b.mu.Lock()
	if thenRest && b.baud > resetBaud {
		b.restingUntil = time.Now().Add(restTime)
	}
	b.mu.Unlock()
	if b.line.hostBaud() == b.Baud() {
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
	if b.lowBattery = b.lowBattery && code != 0x14; code == 0x8c { // TgInitAsTarget sleeps until a field comes.
		b.fallAsleep()
	}
	staysAwake := !b.lowBattery
	b.mu.Lock()
	b.lastResponse = nil
	b.mu.Unlock()
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	b.stop = func() { cancel(); running.Wait() }
	running.Go(func() {
		var acknowledging sync.WaitGroup
		acknowledging.Go(func() { b.send(ackFrame, false) })
		response, known := b.chip.run(ctx, code, args)
		acknowledging.Wait()
		if ctx.Err() == nil {
			b.respond(code, response, known, staysAwake)
		}
	})
}

func (b *Board) respond(code byte, response []byte, known, staysAwake bool) {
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
	if b.lastResponse, b.txAuto = frame, b.chip.registers[pn532TxAuto]; staysAwake {
		b.toWake = 0
	}
	b.mu.Unlock()
	b.send(frame, b.options.NeedsRest)
}
