package kernel

import (
	"bytes"
	"context"
	"os"
	"strconv"
	"time"
)

// A transferCounter reads the kernel's count of an adapter's USB transfers. The
// count is unknown for an adapter on another bus.
type transferCounter interface {
	read() (count uint64, known bool)
	close()
}

// urbnum is the transferCounter in sysfs. The file stays open, because it is read
// several times in each poll. Without the file, the count is unknown.
type urbnum struct{ file *os.File }

func openURBNum(adapter string) urbnum {
	file, _ := os.Open("/sys/class/nfc/" + adapter + "/device/../urbnum")
	return urbnum{file}
}

func (u urbnum) read() (uint64, bool) {
	var text [24]byte
	n, _ := u.file.ReadAt(text[:], 0) // A failure leaves no text, which is no number.
	count, err := strconv.ParseInt(string(bytes.TrimSpace(text[:n])), 10, 64)
	return uint64(count), err == nil
}

func (u urbnum) close() { u.file.Close() }

// A wait for silence gives up after 3 s.
const silenceCheckPeriod, maxSilenceChecks = 10 * time.Millisecond, 300

// A silence measures for how long a driver has made no transfer. If the count is
// unknown, it stays at zero, and the silence lasts from the start of the watch.
type silence struct {
	transfers transferCounter
	count     uint64
	since     time.Time
}

func watchSilence(transfers transferCounter) *silence {
	count, _ := transfers.read()
	return &silence{transfers, count, time.Now()}
}

func (s *silence) length() time.Duration {
	if count, _ := s.transfers.read(); count != s.count {
		s.count, s.since = count, time.Now()
	}
	return time.Since(s.since)
}

// awaitSilence returns once the driver has made no transfer for this long.
func awaitSilence(transfers transferCounter, length time.Duration) {
	silence := watchSilence(transfers)
	for checks := 0; checks < maxSilenceChecks && silence.length() < length; checks++ {
		time.Sleep(silenceCheckPeriod)
	}
}

// awaitSafeStop returns at a moment when a pn533's poll as initiator can be stopped:
// the driver has sent its command for active mode, and the chip is midway between
// two of its tries. A stop between commands can jam the driver, and one that meets
// a successful try can crash the kernel. It returns early if ctx ends.
func awaitSafeStop(ctx context.Context, transfers transferCounter) {
	const (
		step, maxSteps   = 15 * time.Millisecond, 40
		tryPeriod        = 102400 * time.Microsecond // as the driver configures it
		earliest, latest = 40 * time.Millisecond, 70 * time.Millisecond
	)
	last, known := transfers.read()
	lastAt, sawCommand := time.Now(), !known // Without a count, go by the clock alone.
	for range maxSteps {
		select {
		case <-time.After(step):
		case <-ctx.Done():
			return
		}
		if count, _ := transfers.read(); count != last {
			last, lastAt, sawCommand = count, time.Now(), true
		}
		if phase := time.Since(lastAt) % tryPeriod; sawCommand && phase >= earliest && phase <= latest {
			return
		}
	}
}
