package emu

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/nfcnl"
	"github.com/nfcsecd/nfcsecd/vm"
)

// A Kind is a model of controller.
type Kind string

// The kinds.
const (
	RCS380        Kind = "port100"
	PN533         Kind = "pn533"
	PaSoRi        Kind = "pasori"
	ACR122U       Kind = "acr122u"
	NCI           Kind = "nci"
	ParentlessNCI Kind = "parentless-nci"
)

//go:embed ncipipe/ncipipe.c
var ncipipe []byte

// Modules is what vm.Config needs for a guest with NCI controllers.
func Modules() map[string][]byte { return map[string][]byte{"ncipipe": ncipipe} }

// A Reader is an emulated controller that is plugged in.
type Reader struct {
	Index uint32
	Name  string // such as "nfc2"

	station *station
	usb     *usbDevice // nil for NCI
	conn    io.Closer
	done    chan struct{}
}

// Plug attaches a controller in place 0 or 1, and waits until the kernel has it.
// It works only in the virtual machine.
func (a *Air) Plug(ctx context.Context, place int, kind Kind) (*Reader, error) {
	r := &Reader{station: a.occupy(place), done: make(chan struct{})}
	var err error
	switch s := r.station; kind {
	case RCS380:
		err = r.attachUSB(ctx, "port100", 0x054c, 0x06c1, &rcs380{station: s})
	case PN533:
		err = r.attachUSB(ctx, "pn533_usb", 0x04cc, 0x2533, &pn533USB{pn533: pn533{station: s}})
	case PaSoRi:
		err = r.attachUSB(ctx, "pn533_usb", 0x054c, 0x02e1, &pn533USB{pn533: pn533{station: s}})
	case ACR122U:
		err = r.attachUSB(ctx, "pn533_usb", 0x072f, 0x2200, &acr122u{pn533{station: s}})
	case NCI, ParentlessNCI:
		err = r.attachNCI(ctx, kind == NCI)
	default:
		err = errors.New("there is no such emulator")
	}
	if err != nil {
		return nil, fmt.Errorf("plug in %q: %w", kind, err)
	}
	r.Name = fmt.Sprint("nfc", r.Index)
	return r, nil
}

// load runs a busybox command that loads module, unless that is loaded already.
func load(ctx context.Context, module, command, argument string) error {
	if _, err := os.Stat("/sys/module/" + module); err == nil {
		return nil
	}
	if out, err := exec.CommandContext(ctx, vm.GuestDir+"/bin/"+command, argument).CombinedOutput(); err != nil {
		return fmt.Errorf("load %s, in the virtual machine: %w: %s", module, err, out)
	}
	return nil
}

func modprobe(ctx context.Context, module string) error { return load(ctx, module, "modprobe", module) }

func (r *Reader) attachUSB(ctx context.Context, driver string, vendor, product uint16, c chip) error {
	if err := errors.Join(modprobe(ctx, "vhci_hcd"), modprobe(ctx, driver)); err != nil {
		return err
	}
	conn, kernels, err := unixsock.Pair()
	if err != nil {
		return err
	}
	defer kernels.Close()
	r.conn, r.usb = conn, &usbDevice{conn: conn, air: r.station.air, vendor: vendor, product: product, chip: c}
	go func() {
		defer close(r.done)
		r.usb.serve()
		c.reset()
	}()
	const fullSpeed = 2
	port := r.station.place
	r.Index, err = awaitEvent(ctx, nfcnl.DeviceAdded, func() error {
		return os.WriteFile("/sys/devices/platform/vhci_hcd.0/attach", fmt.Append(nil, port, kernels.Fd(), port+1, fullSpeed), 0)
	})
	if err != nil {
		return errors.Join(err, conn.Close())
	}
	return nil
}

func (r *Reader) attachNCI(ctx context.Context, parent bool) error {
	setting := "N"
	if parent {
		setting = "Y"
	}
	err := errors.Join(modprobe(ctx, "nci"), load(ctx, "ncipipe", "insmod", vm.GuestDir+"/modules/ncipipe.ko"))
	if err == nil {
		err = os.WriteFile("/sys/module/ncipipe/parameters/parent", []byte(setting), 0)
	}
	if err != nil {
		return err
	}
	r.Index, err = awaitEvent(ctx, nfcnl.DeviceAdded, func() error {
		pipe, err := os.OpenFile("/dev/ncipipe", os.O_RDWR, 0)
		if err == nil {
			r.conn = pipe
			go func() {
				defer close(r.done)
				(&nci{station: r.station, host: pipe}).serve()
			}()
		}
		return err
	})
	return err
}

// Return puts the reader back in its place, after another device has had it.
func (r *Reader) Return() {
	a := r.station.air
	a.mu.Lock()
	defer a.mu.Unlock()
	a.places[r.station.place] = r.station
}

// SendStaleResponse makes a USB reader repeat its last response in place of its
// next ACK, as libnfc reports of the real PN533. The channel closes once it has.
func (r *Reader) SendStaleResponse() <-chan struct{} {
	r.usb.mu.Lock()
	defer r.usb.mu.Unlock()
	r.usb.staleSent = make(chan struct{})
	return r.usb.staleSent
}

// hubDelay is how long after the cable comes out the hub reports it. Without that
// gap, port100 frees its device under a command's completion and the kernel crashes.
const hubDelay = 200 * time.Millisecond

// Unplug waits until the kernel has let the reader go.
func (r *Reader) Unplug(ctx context.Context) error {
	if r.usb != nil {
		r.usb.pull()
		time.Sleep(hubDelay)
	}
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
