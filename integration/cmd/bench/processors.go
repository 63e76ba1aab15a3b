package main

import (
	"context"
	"errors"
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// A real controller works while its host computes. So in a guest with two processors,
// the daemons get the second. This program, which has the emulated controllers, keeps
// the first, and the kernel's NFC work follows it there.
const airProcessor, daemonProcessor = 0, 1

var keepsAirProcessor bool

func pin(thread, processor int) error {
	var set unix.CPUSet
	set.Set(processor)
	return unix.SchedSetaffinity(thread, &set)
}

// keepAirProcessor moves every thread of this program there.
func keepAirProcessor() error {
	if runtime.NumCPU() < 2 {
		return nil
	}
	keepsAirProcessor = true
	runtime.GOMAXPROCS(1)
	threads, err := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		err = errors.Join(err, pin(id, airProcessor))
	}
	return err
}

// startDaemon starts d on the daemons' processor, which it inherits from this thread.
func startDaemon(ctx context.Context, d *testrig.Device) error {
	if !keepsAirProcessor {
		return d.Start(ctx)
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	return errors.Join(pin(0, daemonProcessor), d.Start(ctx), pin(0, airProcessor))
}
