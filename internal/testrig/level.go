package testrig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"
)

// A Level is what a daemon holds at one moment.
type Level struct {
	Descriptors, Goroutines, ResidentKiB int
	CPU                                  time.Duration // used so far
}

// Level asks the daemon for its goroutines, and the kernel for the rest.
func (d *Device) Level(ctx context.Context) (l Level, err error) {
	from, proc := len(d.Log()), fmt.Sprint("/proc/", d.Process().Pid)
	if err = d.Process().Signal(syscall.SIGUSR1); err == nil {
		err = d.AwaitLogFrom(ctx, from, "goroutines=")
	}
	scan := func(text, after string, into ...*int) {
		_, rest, _ := strings.Cut(text, after)
		for i, word := range strings.Fields(rest)[:len(into)] {
			if into[i] != nil && err == nil {
				_, err = fmt.Sscan(word, into[i])
			}
		}
	}
	status, statusErr := os.ReadFile(proc + "/status")
	stat, statErr := os.ReadFile(proc + "/stat")
	fds, fdsErr := os.ReadDir(proc + "/fd")
	if err := errors.Join(err, statusErr, statErr, fdsErr); err != nil {
		return l, err
	}
	var user, system int
	scan(d.Log()[from:], "goroutines=", &l.Goroutines)
	scan(string(status), "VmRSS:", &l.ResidentKiB)
	scan(string(stat), ") ", append(make([]*int, 11), &user, &system)...)
	l.Descriptors, l.CPU = len(fds), time.Duration(user+system)*10*time.Millisecond
	return l, err
}
