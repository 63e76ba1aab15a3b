package emu

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// A header starts every USB/IP message.
type header struct {
	Command, Sequence, Device, Direction, Endpoint uint32

	Word   int32 // the flags, the status, or the request to unlink
	Length int32
	_      [3]uint32
	Setup  [8]byte
}

const (
	submit, unlink, submitted, unlinked = 1, 2, 3, 4

	toDevice = 0
)

// A chip is what lies behind a USB device's two bulk endpoints.
type chip interface {
	// accept takes one transfer from the host, which has aborted any running
	// command. It returns what to send at once, and the command to run. Either
	// may be nil.
	accept(transfer []byte) (first []byte, run work)

	// reset takes the chip off the air.
	reset()
}

// work runs a command until ctx ends, and returns its response.
type work func(ctx context.Context) []byte

// descriptor describes a full-speed device with two bulk endpoints.
func (d *usbDevice) descriptor(kind byte) []byte {
	const device, configuration = 1, 2
	switch v, p := d.vendor, d.product; kind {
	case device:
		return []byte{18, 1, 0x10, 0x01, 0xff, 0, 0, 64, byte(v), byte(v >> 8), byte(p), byte(p >> 8), 0, 1, 0, 0, 0, 1}
	case configuration:
		return []byte{9, 2, 32, 0, 1, 1, 0, 0x80, 50, 9, 4, 0, 0, 2, 0xff, 0, 0, 0, 7, 5, 0x81, 2, 64, 0, 0, 7, 5, 0x02, 2, 64, 0, 0}
	}
	return nil
}

// A usbDevice is the far end of a vhci port.
type usbDevice struct {
	conn            io.ReadWriter
	air             *Air
	vendor, product uint16
	chip            chip

	cancel  context.CancelFunc // of the running command
	running sync.WaitGroup

	mu      sync.Mutex
	waiting []header // reads of the bulk endpoint
	outbox  [][]byte
	pulled  bool

	lastResponse []byte
	staleSent    chan struct{} // not nil while a stale response is due
}

// serve returns when the connection fails.
func (d *usbDevice) serve() {
	defer d.abort()
	for in := bufio.NewReader(d.conn); ; {
		var h header
		if binary.Read(in, binary.BigEndian, &h) != nil {
			return
		}
		var data []byte
		if h.Command == submit && h.Direction == toDevice {
			data = make([]byte, h.Length)
			if _, err := io.ReadFull(in, data); err != nil {
				return
			}
		}
		d.handle(h, data)
	}
}

func (d *usbDevice) handle(h header, data []byte) {
	isCommand := h.Command == submit && h.Endpoint != 0 && h.Direction == toDevice
	if isCommand {
		d.air.crossBus()
		d.abort()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case h.Command == unlink:
		reply, before := header{Command: unlinked, Sequence: h.Sequence}, len(d.waiting)
		if d.waiting = slices.DeleteFunc(d.waiting, func(w header) bool { return w.Sequence == uint32(h.Word) }); len(d.waiting) < before {
			reply.Word = -int32(unix.ECONNRESET)
		}
		d.send(reply, nil)
	case d.pulled:
		d.waiting = append(d.waiting, h)
	case h.Endpoint == 0:
		d.control(h)
	case isCommand:
		d.send(header{Command: submitted, Sequence: h.Sequence, Length: h.Length}, nil)
		d.start(data)
	default:
		d.waiting = append(d.waiting, h)
	}
	d.flush()
}

func (d *usbDevice) control(h header) {
	const getDescriptor = 6
	reply := header{Command: submitted, Sequence: h.Sequence}
	var data []byte
	if h.Direction != toDevice {
		if data = d.descriptor(h.Setup[3]); h.Setup[1] != getDescriptor || data == nil {
			reply.Word, data = -int32(unix.EPIPE), nil
		}
	}
	data = data[:min(len(data), int(h.Length))]
	reply.Length = int32(len(data))
	d.send(reply, data)
}

// abort ends the running command, and drops what it had to say.
func (d *usbDevice) abort() {
	if d.cancel != nil {
		d.cancel()
	}
	d.running.Wait()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.outbox = nil
}

func (d *usbDevice) start(frame []byte) {
	first, run := d.chip.accept(frame)
	if first != nil && d.staleSent != nil {
		close(d.staleSent)
		first, d.staleSent = d.lastResponse, nil
	}
	if first != nil {
		d.outbox = append(d.outbox, first)
	}
	if run == nil {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	d.cancel = cancel
	d.running.Go(func() {
		answer := run(ctx)
		d.mu.Lock()
		defer d.mu.Unlock()
		if ctx.Err() == nil {
			d.outbox, d.lastResponse = append(d.outbox, answer), answer
			d.flush()
		}
	})
}

// pull makes every transfer fail, as on a cable that has come out.
func (d *usbDevice) pull() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pulled = true
	d.flush()
}

func (d *usbDevice) flush() {
	for ; d.pulled && len(d.waiting) > 0; d.waiting = d.waiting[1:] {
		d.send(header{Command: submitted, Sequence: d.waiting[0].Sequence, Word: -int32(unix.EPROTO)}, nil)
	}
	for ; len(d.waiting) > 0 && len(d.outbox) > 0; d.waiting, d.outbox = d.waiting[1:], d.outbox[1:] {
		d.send(header{Command: submitted, Sequence: d.waiting[0].Sequence, Length: int32(len(d.outbox[0]))}, d.outbox[0])
	}
}

// send leaves a failure for serve to notice.
func (d *usbDevice) send(h header, data []byte) {
	var b bytes.Buffer
	_ = binary.Write(&b, binary.BigEndian, h)
	_, _ = d.conn.Write(append(b.Bytes(), data...))
}
