package kernel

import (
	"bytes"
	"context"
	"os"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/link/controller"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// A system is what the manager needs of Linux, apart from NFC itself.
type system interface {
	dial() (kernel, error)

	// blocked returns why rfkill forbids using an adapter, or nil.
	blocked(adapter string) error

	// identify finds out what kind of controller an adapter is.
	identify(nfcnl.Device) controller.Controller

	// usbTransfers opens an adapter's count of USB transfers.
	usbTransfers(adapter string) transferCounter

	// uevents signals when an rfkill switch or an NFC module may have changed.
	uevents(context.Context) <-chan struct{}

	// slept returns how long the machine has been suspended since it booted.
	slept() time.Duration
}

type linuxSystem struct{}

func (linuxSystem) dial() (kernel, error) { return dialLinux() }

func (linuxSystem) blocked(adapter string) error { return controller.Blocked(os.DirFS("/"), adapter) }

func (linuxSystem) identify(d nfcnl.Device) controller.Controller {
	return controller.Identify(os.DirFS("/"), d)
}

func (linuxSystem) usbTransfers(adapter string) transferCounter { return openURBNum(adapter) }

func (linuxSystem) slept() time.Duration {
	var boot, awake unix.Timespec
	_, _ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &boot), unix.ClockGettime(unix.CLOCK_MONOTONIC, &awake) // Both always exist.
	return time.Duration(boot.Nano() - awake.Nano())
}

// uevents listens to the kernel's uevents. Unlike /dev/rfkill, they need no device
// node and no loaded module. Without them, a change shows at the next check.
func (linuxSystem) uevents(ctx context.Context) <-chan struct{} {
	uevents := make(chan struct{}, 1)
	conn, err := socket.Socket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_KOBJECT_UEVENT, "uevent", nil)
	if err != nil {
		return uevents
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	if conn.Bind(&unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: 1}) != nil {
		return uevents
	}
	go func() {
		for buf := make([]byte, 4096); ctx.Err() == nil; {
			if n, err := conn.Read(buf); err != nil || bytes.Contains(buf[:n], []byte("/nfc")) { // An error is an overflow.
				select {
				case uevents <- struct{}{}:
				default:
				}
			}
		}
	}()
	return uevents
}
