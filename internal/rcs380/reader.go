package rcs380

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/unixsock"
	"github.com/nfcsecd/nfcsecd/nfcnl"
	"github.com/nfcsecd/nfcsecd/vm"
)

// A Reader is an emulated RC-S380 that is plugged in.
type Reader struct {
	Index uint32
	Name  string // such as "nfc2"

	conn   net.Conn
	device *usbDevice
	done   chan struct{}
}

// Plug attaches a reader in place 0 or 1, and waits until the kernel has it. It
// works only in the virtual machine.
func (a *Air) Plug(ctx context.Context, place int) (*Reader, error) {
	if out, err := exec.CommandContext(ctx, vm.GuestDir+"/bin/modprobe", "-a", "vhci_hcd", "port100").CombinedOutput(); err != nil {
		return nil, fmt.Errorf("load the USB modules, in the virtual machine: %w: %s", err, out)
	}
	conn, kernels, err := unixsock.Pair()
	if err != nil {
		return nil, err
	}
	defer kernels.Close()
	r := &Reader{conn: conn, done: make(chan struct{})}
	r.device = &usbDevice{conn: r.conn, chip: chip{station: a.occupy(place)}}
	go func() {
		defer close(r.done)
		r.device.serve()
		r.device.chip.station.become(false, nil, false)
	}()
	const fullSpeed = 2
	r.Index, err = awaitEvent(ctx, nfcnl.DeviceAdded, func() error {
		return os.WriteFile("/sys/devices/platform/vhci_hcd.0/attach", fmt.Append(nil, place, kernels.Fd(), place+1, fullSpeed), 0)
	})
	if err != nil {
		return nil, errors.Join(err, r.conn.Close())
	}
	r.Name = fmt.Sprint("nfc", r.Index)
	return r, nil
}

// hubDelay is how long after the cable comes out the hub reports it. Without that
// gap, port100 frees its device under a command's completion and the kernel crashes.
const hubDelay = 200 * time.Millisecond

// Unplug waits until the kernel has let the reader go.
func (r *Reader) Unplug(ctx context.Context) error {
	r.device.pull()
	time.Sleep(hubDelay)
	_, err := awaitEvent(ctx, nfcnl.DeviceRemoved, r.conn.Close)
	<-r.done
	return err
}

func awaitEvent(ctx context.Context, kind nfcnl.EventKind, cause func() error) (device uint32, err error) {
	client, err := nfcnl.Dial()
	if err != nil {
		return 0, err
	}
	defer client.Close()
	events, err := client.Subscribe()
	if err != nil {
		return 0, err
	}
	defer events.Close()
	var e nfcnl.Event
	for err = cause(); err == nil && e.Kind != kind; {
		e, err = events.Next(ctx)
	}
	return e.Device, err
}
