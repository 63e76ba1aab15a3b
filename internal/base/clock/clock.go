//go:build linux && !android

package clock

import (
	"os"

	"golang.org/x/sys/unix"
)

// IsSynchronised reports whether a time server keeps the clock right. The kernel knows that,
// but the daemon's sandbox forbids asking, so there only the mark of systemd-timesyncd tells.
func IsSynchronised() bool {
	const unknownError = 16_000_000 // microseconds; the kernel's value while nothing synchronises the clock
	var clock unix.Timex
	if _, err := unix.Adjtimex(&clock); err == nil {
		return clock.Maxerror < unknownError
	}
	_, err := os.Stat("/run/systemd/timesync/synchronized")
	return err == nil
}
