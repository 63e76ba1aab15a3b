package pn532

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

// writeLimit is how long a port may refuse to take bytes.
const writeLimit = 2 * time.Second

var (
	errAbsent      = errors.New("the serial port does not exist")
	errUnsupported = errors.New("the port does not have that baud rate")
)

// A port is a serial port that this process has locked: 8N1, raw, no flow control.
type port struct {
	file *os.File
	rate baudRate
}

func openPort(path string) (*port, error) {
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK, 0)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return nil, fmt.Errorf("%w: %q; plug it in or enable it, and see nfcsec doctor", errAbsent, path)
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("the daemon may not open the serial port %q; see nfcsec doctor%.0w", path, report.Denied)
	case err != nil:
		return nil, fmt.Errorf("cannot open the serial port %q: %w", path, errors.Unwrap(err))
	}
	p := &port{file: file}
	if err := p.control(func(fd int) error { return unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) }); err != nil {
		file.Close()
		return nil, fmt.Errorf("another program has locked the serial port %q (%w); stop it%.0w", path, err, report.InUse)
	}
	if err := p.setRate(baudRates[0]); err != nil {
		file.Close()
		return nil, fmt.Errorf("%q is not a working serial port (%w); name another", path, err)
	}
	return p, nil
}

func (p *port) control(op func(fd int) error) (err error) {
	raw, err := p.file.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = op(int(fd)) })
	return errors.Join(controlErr, err)
}

// setRate waits until all that was written has left. It fails with errUnsupported if
// the driver chose another rate.
func (p *port) setRate(rate baudRate) error {
	return p.control(func(fd int) error {
		raw := unix.Termios{Cflag: rate.termios | unix.CS8 | unix.CREAD | unix.CLOCAL}
		raw.Cc[unix.VMIN] = 1
		if err := unix.IoctlSetTermios(fd, unix.TCSETSW, &raw); err != nil {
			return err
		}
		p.rate = rate
		actual, err := unix.IoctlGetTermios(fd, unix.TCGETS)
		if err == nil && actual.Cflag&unix.CBAUD != rate.termios {
			err = errUnsupported
		}
		return err
	})
}

// has reports whether the port has a rate. That must be known beforehand, since a chip at a
// rate that the port lacks cannot be called back.
func (p *port) has(rate baudRate) bool {
	current := p.rate
	err := p.setRate(rate)
	return errors.Join(err, p.setRate(current)) == nil
}

// wakeUp returns bytes that last as long as a sleeping chip may take to wake.
func (p *port) wakeUp() []byte {
	const wakeTime = 2 * time.Millisecond
	return append([]byte{0x55, 0x55}, make([]byte, wakeTime/p.wireTime(1))...)
}

// wireTime is how long n bytes take, with their start and stop bits.
func (p *port) wireTime(n int) time.Duration {
	return time.Duration(n) * 10 * time.Second / time.Duration(p.rate.baud)
}

func (p *port) write(b []byte) error {
	_ = p.file.SetWriteDeadline(time.Now().Add(writeLimit)) // If it fails, so does the write.
	if _, err := p.file.Write(b); err != nil {
		return fmt.Errorf("the serial port has failed: %w", errors.Unwrap(err))
	}
	return nil
}

// read returns 0 and no error at the deadline.
func (p *port) read(ctx context.Context, b []byte, deadline time.Time) (int, error) {
	_ = p.file.SetReadDeadline(deadline) // If it fails, so does the read.
	defer context.AfterFunc(ctx, func() { _ = p.file.SetReadDeadline(time.Unix(1, 0)) })()
	n, err := p.file.Read(b)
	switch {
	case ctx.Err() != nil:
		return 0, context.Cause(ctx)
	case err != nil && !errors.Is(err, os.ErrDeadlineExceeded):
		return 0, fmt.Errorf("the serial port has failed, or was unplugged: %w", err)
	}
	return n, nil
}
