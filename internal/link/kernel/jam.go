package kernel

import (
	"errors"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

// jammedAfter is how many polls in a row must fail to reach the chip before the
// driver counts as jammed. One or two may only be waiting behind a command that
// the next stop aborts.
const jammedAfter = 3

var errJammed = errors.New("the driver has stopped sending commands to the reader; plug the reader in again, or reload its driver")

// A jamDetector notices when the pn533 driver has jammed. If an abort crosses a
// queued command, the driver drops that command and never sends another, although
// every later poll seems to start. Only the count of USB transfers shows it.
type jamDetector struct {
	transfers   transferCounter
	lastCount   uint64
	silentPolls int // in a row
}

// commandSent reports whether a command has reached the chip since the last call.
// An abort alone takes one transfer, and a command takes at least two.
func (j *jamDetector) commandSent() bool {
	count, known := j.transfers.read()
	since := count - j.lastCount
	j.lastCount = count
	return !known || since >= 2
}

func (j *jamDetector) jammed() bool { return j.silentPolls >= jammedAfter }

// checkForJam reports the start or the end of a jam. It is called after each poll
// that found nothing.
func (a *adapter) checkForJam() {
	if !a.controller.QueueCanJam {
		return
	}
	wasJammed := a.jam.jammed()
	if a.jam.commandSent() {
		a.jam.silentPolls = 0
	} else {
		a.jam.silentPolls++
	}
	switch jammed := a.jam.jammed(); {
	case jammed && !wasJammed:
		a.report(link.Down, errJammed)
	case !jammed && wasJammed:
		a.report(link.Polling, nil)
	}
}
