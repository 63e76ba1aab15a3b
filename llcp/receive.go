package llcp

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// receive reads from the next frame without waiting.
func (d descriptor) receive(b []byte) (int, unix.Sockaddr, error) {
	// The kernel logs an error for every read that fails, so poll first.
	ready, err := d.poll()
	switch {
	case err != nil:
		return 0, nil, err
	case ready.has(unix.POLLIN):
	case ready.has(unix.POLLHUP):
		return 0, nil, d.unlessOverrun(ErrDisconnected)
	default:
		return 0, nil, d.unlessOverrun(errNotYet)
	}

	// A pending error would be reported ahead of the data that came before it.
	if ready.has(unix.POLLERR) {
		if _, err := unix.GetsockoptInt(int(d), unix.SOL_SOCKET, unix.SO_ERROR); err != nil {
			return 0, nil, err
		}
	}
	n, from, err := unix.Recvfrom(int(d), b, 0)
	if errors.Is(err, unix.ENXIO) {
		// The error arrived after the poll. The kernel sets it only once.
		n, from, err = unix.Recvfrom(int(d), b, 0)
	}
	if err := d.unlessOverrun(err); err != nil {
		return 0, nil, err
	}
	return n, from, nil
}

// unlessOverrun returns err if no frame was ever dropped. The count never goes
// down, and it does not say where the gap is, so no queued data can be trusted.
func (d descriptor) unlessOverrun(err error) error {
	mem, memErr := d.memory()
	switch {
	case memErr != nil:
		return memErr
	case mem.drops > 0:
		return ErrOverrun
	default:
		return err
	}
}

// frameReader reads whole frames. The kernel would hand out what does not fit
// the buffer as if it were the next frame. Use it only inside socket.read.
type frameReader struct {
	buf []byte // one byte longer than the longest legal frame
	err error  // set once the frames' bounds are lost
}

func newFrameReader(limit int) frameReader { return frameReader{buf: make([]byte, limit+1)} }

// next returns a frame that is valid until the next call.
func (r *frameReader) next(d descriptor) ([]byte, unix.Sockaddr, error) {
	if r.err != nil {
		return nil, nil, r.err
	}
	n, from, err := d.receive(r.buf)
	if n == len(r.buf) {
		r.err = fmt.Errorf("the peer sent a frame of over %d bytes, which LLCP forbids: %w", n-1, ErrOverrun)
		return nil, nil, r.err
	}
	return r.buf[:n], from, err
}
