package pn532

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// The chip's commands.
const (
	cmdDiagnose              = 0x00
	cmdGetFirmwareVersion    = 0x02
	cmdReadRegister          = 0x06
	cmdWriteRegister         = 0x08
	cmdSetSerialBaudRate     = 0x10
	cmdSetParameters         = 0x12
	cmdSAMConfiguration      = 0x14
	cmdRFConfiguration       = 0x32
	cmdInDataExchange        = 0x40
	cmdInCommunicateThru     = 0x42
	cmdInListPassiveTarget   = 0x4a
	cmdInRelease             = 0x52
	cmdTgGetData             = 0x86
	cmdTgGetInitiatorCommand = 0x88
	cmdTgInitAsTarget        = 0x8c
	cmdTgSetData             = 0x8e
	cmdTgResponseToInitiator = 0x90
)

const (
	// The chip acknowledges within 15 ms. The rest is for USB adapters and busy hosts.
	ackTime = 200 * time.Millisecond

	// commandTime is how long a command may take if it does not wait for the radio.
	commandTime = 500 * time.Millisecond

	// A frame in which no byte comes for this long has lost some.
	byteGap = 100 * time.Millisecond

	// Above 115200 baud, some chips miss a command that follows their last response sooner than this.
	commandGap = time.Millisecond

	// maxTries limits both the sending of one command and the requests for its response.
	maxTries = 4
)

var (
	errSilent     = errors.New("the PN532 does not answer; set its switches to HSU, check that its TX and RX cross over, and see nfcsec doctor")
	errNoisy      = errors.New("the PN532's answers are damaged; check the wiring, and see nfcsec doctor")
	errNoResponse = errors.New("the PN532 did not finish a command")
)

// A chip sends commands to a PN532, and repeats what noise on the line has spoiled.
type chip struct {
	port   *port
	alive  func() // if set, it is called at each command
	buf    [2 * maxContent]byte
	unread []byte

	txAuto     byte // that register, as it was found
	parameters byte // the flags of SetParameters; zero if unknown
	needsGap   bool // it has missed a command; see commandGap
}

// command sends a command and returns its response, without the code. If none comes
// within wait, it aborts the command and fails with errNoResponse.
func (c *chip) command(ctx context.Context, wait time.Duration, code byte, args ...byte) ([]byte, error) {
	if c.alive != nil {
		c.alive()
	}
	err := c.send(ctx, code, args)
	if err != nil {
		return nil, err
	}
	response, err := c.awaitResponse(ctx, code, time.Now().Add(wait))
	if err != nil {
		c.abort()
	}
	return response, err
}

// do is command for one that does not wait for the radio, and has no result.
func (c *chip) do(ctx context.Context, code byte, args ...byte) error {
	_, err := c.command(ctx, commandTime, code, args...)
	return err
}

// send returns once the chip has acknowledged a command. What comes before that
// belongs to an earlier one.
func (c *chip) send(ctx context.Context, code byte, args []byte) error {
	frame := encodeFrame(slices.Concat([]byte{toChip, code}, args))
	if code == cmdSAMConfiguration { // Until it has that command, the chip sleeps again after each frame.
		frame = slices.Concat(c.port.wakeUp(), frame)
	}
	for range maxTries {
		if c.unread = nil; c.needsGap {
			time.Sleep(commandGap)
		}
		if err := c.port.write(frame); err != nil {
			return err
		}
		deadline := time.Now().Add(c.port.wireTime(len(frame)) + ackTime)
		for kind := damaged; kind != nothing; {
			var err error
			if kind, _, err = c.readFrame(ctx, deadline); err != nil || kind == ack {
				return err
			}
		}
		c.abort() // Perhaps only the ACK was lost, and the command runs.
		c.needsGap = c.port.rate.baud > firstBaud
		if code == cmdInDataExchange { // A card would take the repeat for a new APDU.
			return errNoResponse
		}
	}
	return errSilent
}

func (c *chip) awaitResponse(ctx context.Context, code byte, deadline time.Time) ([]byte, error) {
	for spoiled := 0; spoiled < maxTries; {
		kind, content, err := c.readFrame(ctx, deadline)
		switch {
		case err != nil:
			return nil, err
		case kind == nothing:
			return nil, errNoResponse
		case kind == damaged:
			spoiled++
			c.unread = nil
			if err := c.port.write(nackFrame); err != nil {
				return nil, err
			}
		case kind != information:
		case content[0] == syntaxError:
			return nil, fmt.Errorf("the PN532 refused the command %#02x; is it another chip?", code)
		case len(content) >= 2 && content[0] == fromChip && content[1] == code+1:
			return slices.Clone(content[2:]), nil
		}
	}
	return nil, errNoisy
}

// readFrame returns the kind nothing at the deadline. The content is valid until the
// next call.
func (c *chip) readFrame(ctx context.Context, deadline time.Time) (frameKind, []byte, error) {
	for {
		kind, content, rest := parseFrame(c.unread)
		c.unread = rest
		if kind != nothing && kind != incomplete {
			return kind, content, nil
		}
		until := deadline
		if gapEnd := time.Now().Add(byteGap); kind == incomplete {
			until = gapEnd
		} else if !time.Now().Before(deadline) { // Noise must not keep this going.
			return nothing, nil, nil
		}
		kept := copy(c.buf[:], c.unread)
		n, err := c.port.read(ctx, c.buf[kept:], until)
		c.unread = c.buf[:kept+n]
		switch {
		case err != nil:
			return nothing, nil, err
		case n == 0 && kind == incomplete && !time.Now().Before(until):
			c.unread = nil
			return damaged, nil, nil
		}
	}
}

// abort ends the running command, if there is one. It first wakes the chip, which
// sleeps after a reset and while it waits to be a target.
func (c *chip) abort() {
	const abortTime = time.Millisecond
	frame := slices.Concat(c.port.wakeUp(), ackFrame)
	_ = c.port.write(frame) // A failed port shows at the next command.
	time.Sleep(c.port.wireTime(len(frame)) + abortTime)
}
