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

// awaitLull returns at a moment when a pn533's poll as initiator can be stopped:
// the driver has sent its command for active mode, and the chip is midway between
// two of its tries. A stop between commands can jam the driver, and one that meets
// a successful try can crash the kernel. It sleeps by calling wait, which reports
// false to give up.
func (p *pulse) awaitLull(wait func(time.Duration) bool) {
	const (
		step, maxSteps   = 15 * time.Millisecond, 40
		tryPeriod        = 102400 * time.Microsecond // as the driver configures it
		earliest, latest = 40 * time.Millisecond, 70 * time.Millisecond
	)
	last, known := p.transfers()
	lastAt, sawCommand := time.Now(), !known // Without a count, the clock must do.
	for i := 0; i < maxSteps && wait(step); i++ {
		if count, _ := p.transfers(); count != last {
			last, lastAt, sawCommand = count, time.Now(), true
		}
		if phase := time.Since(lastAt) % tryPeriod; sawCommand && phase >= earliest && phase <= latest {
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
