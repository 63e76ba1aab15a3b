package pn532

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/controller"
)

// A baudRate is one that both the chip and termios have a code for.
type baudRate struct {
	baud     int
	termios  uint32
	chipCode byte
}

// baudRates starts with the rate that the chip has after a reset, and rises.
var baudRates = []baudRate{{firstBaud, unix.B115200, 4}, {230400, unix.B230400, 5}, {460800, unix.B460800, 6}, {921600, unix.B921600, 7}}

const firstBaud = 115200

var root = os.DirFS("/")

// ParseBaud checks a rate that a user typed.
func ParseBaud(s string) (int, error) {
	for _, rate := range baudRates {
		if s == strconv.Itoa(rate.baud) {
			return rate.baud, nil
		}
	}
	return 0, fmt.Errorf("bad baud rate %q; use 115200, 230400, 460800 or 921600", s)
}

// A Line is the serial line to a board.
type Line struct {
	Path string

	// Baud fixes the rate. If it is zero, the fastest rate that works is found, and kept in Memory.
	Baud   int
	Memory link.Lines
}

// findFastest moves the chip to the highest rate that the line carries.
//
// A chip that is moved to a rate which the line cannot carry at all is lost until its power is
// cut, and on a Raspberry Pi that stops the daemon too. So each new rate is first stored as
// having lost the chip, and that is corrected once the chip has answered.
func (l Line) findFastest(ctx context.Context, c *chip) error {
	known, pi := l.Memory.Line(l.Path), controller.FindRaspberryPi(root)
	switch known.LostAt {
	case 0:
	case c.port.rate.baud: // The daemon was killed in the middle of the test.
		known = link.Line{}
	default:
		known.LostAt = 0
	}
	defer func() { _ = l.Memory.SetLine(l.Path, known) }() // If that fails, the record from before the test stays.
	for _, rate := range slices.Backward(baudRates[1:]) {
		if known.MaxBaud > 0 && rate.baud > known.MaxBaud || pi.IsMiniUART(root, l.Path) || !c.port.has(rate) {
			continue
		}
		lost := link.Line{MaxBaud: firstBaud, LostAt: rate.baud}
		if rate.baud != known.MaxBaud && l.Memory.SetLine(l.Path, lost) != nil {
			break // A loss could not be remembered.
		}
		switch err := c.tryRate(ctx, rate); {
		case err == nil:
			known.MaxBaud = rate.baud
			return nil
		case !isLineFault(err):
			return err
		}
		if err := c.callBack(ctx); isLineFault(err) {
			known = lost
			return errLostAt(rate.baud)
		} else if err != nil {
			return err
		}
		known.MaxBaud = rate.baud / 2
	}
	return c.tryRate(ctx, baudRates[0])
}

func errLostAt(baud int) error {
	return fmt.Errorf("the serial line cannot carry %d baud, and the PN532 is stuck at that rate; cut its power once, and it will stay at %d baud", baud, firstBaud)
}

// useFixed moves the chip to the rate that the user has asked for.
func (l Line) useFixed(ctx context.Context, c *chip) error {
	rate := baudRates[slices.IndexFunc(baudRates, func(r baudRate) bool { return r.baud == l.Baud })]
	if !c.port.has(rate) {
		return fmt.Errorf("the serial port %q does not have %d baud; lower baud=, or leave it out", l.Path, l.Baud)
	}
	err := c.tryRate(ctx, rate)
	if isLineFault(err) && l.Baud > firstBaud {
		return errFixedTooFast{l.Baud}
	}
	return err
}

type errFixedTooFast struct{ baud int }

func (e errFixedTooFast) Error() string {
	return fmt.Sprintf("the serial line cannot carry %d baud; lower baud=, or leave it out, and cut the PN532's power once", e.baud)
}

// explainSilence says why the chip does not answer at any rate.
func (l Line) explainSilence() error {
	if l.Baud == 0 {
		if baud := l.Memory.Line(l.Path).LostAt; baud > 0 {
			return errLostAt(baud)
		}
	}
	if other := controller.FindRaspberryPi(root).HeaderPortInstead(root, l.Path); other != "" {
		return fmt.Errorf("no PN532 answers on %s; on this Raspberry Pi, pins 8 and 10 are %s, so name that port", l.Path, other)
	}
	return errSilent
}

func isLineFault(err error) bool {
	return errors.Is(err, errSilent) || errors.Is(err, errNoisy) || errors.Is(err, errNoResponse)
}

// tryRate moves the chip and the port to a rate, and tests the line there.
func (c *chip) tryRate(ctx context.Context, rate baudRate) error {
	if err := c.changeRate(ctx, rate); err != nil {
		return err
	}
	return c.testLine(ctx)
}

// callBack returns a chip to its first rate, after a test has failed.
func (c *chip) callBack(ctx context.Context) error {
	if _, err := c.find(ctx); err != nil {
		return err
	}
	return c.tryRate(ctx, baudRates[0])
}

// changeRate moves the chip and the port to another baud rate.
func (c *chip) changeRate(ctx context.Context, rate baudRate) error {
	if rate == c.port.rate {
		return nil
	}
	if err := c.do(ctx, cmdSetSerialBaudRate, rate.chipCode); err != nil {
		return err
	}
	// The chip switches when it has this ACK, which a USB adapter may still hold when
	// it says that all was sent.
	const adapterDelay = 20 * time.Millisecond
	if err := c.port.write(ackFrame); err != nil {
		return err
	}
	time.Sleep(adapterDelay)
	return c.port.setRate(rate)
}

// testLine has the chip echo a frame of full length.
func (c *chip) testLine(ctx context.Context) error {
	sent := make([]byte, maxContent-3) // It starts with 0, the number of the echo test.
	for i := range sent {
		sent[i] = byte(i)
	}
	echo, err := c.command(ctx, commandTime, cmdDiagnose, sent...)
	if err == nil && !bytes.Equal(echo, sent) {
		err = errNoisy
	}
	return err
}
