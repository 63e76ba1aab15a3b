package adapter

import (
	"errors"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

// deafAfter is how many polls in a row may fail to reach the chip. One or two can
// be waiting behind a command that the next stop aborts.
const deafAfter = 3

var errDeaf = errors.New("the driver has stopped sending commands to the reader; plug the reader in again, or reload its driver")

// A pulse tells, from the kernel's count of USB transfers, whether a pn533's driver
// still sends commands. If an abort crosses a queued command, the driver drops that
// command and sends no other again, while every poll seems to start.
type pulse struct {
	transfers func() (count uint64, known bool)
	last      uint64
	missed    int // polls in a row
}

// beat reports whether a command has gone out since the last call. An abort alone
// takes one transfer, and a command at least two.
func (p *pulse) beat() bool {
	count, known := p.transfers()
	since := count - p.last
	p.last = count
	return !known || since >= 2
}

// awaitLull calls wait, which reports false to give up, until the driver has made
// no transfer for that long. Its command is then waiting for a peer, and can be
// aborted cleanly. The clock alone does not show that on a busy machine.
func (p *pulse) awaitLull(wait func(time.Duration) bool) {
	// A lull outlasts the driver's 10 ms between commands. The tries outlast one round of its poll.
	const lull, tries = 30 * time.Millisecond, 15
	for range tries {
		before, _ := p.transfers()
		if !wait(lull) {
			return
		}
		if after, _ := p.transfers(); after == before {
			return
		}
	}
}

// checkPulse follows each poll that found nothing.
func (a *adapter) checkPulse() {
	if !a.controller.QueueCanJam {
		return
	}
	if !a.pulse.beat() {
		if a.pulse.missed++; a.pulse.missed == deafAfter {
			a.report(link.Down, errDeaf)
		}
		return
	}
	wasDeaf := a.deaf()
	if a.pulse.missed = 0; wasDeaf {
		a.report(link.Polling, nil)
	}
}

func (a *adapter) deaf() bool { return a.pulse.missed >= deafAfter }
