package dep

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// rawWait is only a safety limit: the kernel ends each exchange after 500 ms by itself.
const rawWait = 2 * time.Second

// ErrNoRawFrames reports a controller whose firmware runs NFC-DEP itself.
var ErrNoRawFrames = errors.New("dep: this controller cannot pass raw frames; only those on the kernel's digital stack can, such as port100 and trf7970a")

// A RawConn is an initiator's [Transport] on the kernel's raw NFC socket.
//
// The kernel waits 500 ms for each answer, whatever is asked, and shuts the socket
// after one frame that is late or damaged. So nothing is recovered from: poll again.
// The rate cannot change.
type RawConn struct{ file *os.File }

// DialRaw connects to a target that a poll has just found; see package nfcnl.
//
// Put LLCP's general bytes in the ATR_REQ. Without them, a Linux target refuses
// all commands until its next link.
func DialRaw(device, target uint32) (*RawConn, error) {
	fd, err := unix.Socket(unix.AF_NFC, unix.SOCK_SEQPACKET|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NFC_SOCKPROTO_RAW)
	if err != nil {
		return nil, fmt.Errorf("dep: open a raw NFC socket: %w", err)
	}
	// The digital stack passes FeliCa frames on untouched, at any rate.
	if err := unix.Connect(fd, &unix.SockaddrNFC{DeviceIdx: device, TargetIdx: target, NFCProtocol: unix.NFC_PROTO_FELICA}); err != nil {
		unix.Close(fd)
		if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EPROTO) {
			return nil, fmt.Errorf("%w (%w)", ErrNoRawFrames, err)
		}
		return nil, fmt.Errorf("dep: connect to the target: %w", err)
	}
	return &RawConn{os.NewFile(uintptr(fd), "nfc")}, nil
}

// Exchange implements [Transport].
func (c *RawConn) Exchange(frame []byte, _ time.Duration) ([]byte, error) {
	const headerLen, maxFrame = 1, 256
	buf := make([]byte, headerLen+maxFrame+1)
	err := c.file.SetDeadline(time.Now().Add(rawWait))
	if err == nil {
		_, err = c.file.Write(frame)
	}
	var n int
	if err == nil {
		n, err = c.file.Read(buf)
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return nil, fmt.Errorf("dep: %w", err)
	}
	return buf[headerLen:n], nil
}

// Close frees the adapter. It may be called during Exchange, which then fails.
func (c *RawConn) Close() error { return c.file.Close() }
