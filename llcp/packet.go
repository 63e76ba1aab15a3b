package llcp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sys/unix"
)

// PacketConn is a connectionless socket. It is safe for concurrent use.
type PacketConn struct {
	sock   *socket
	frames frameReader
}

// ListenPacket binds a service name on an adapter, with or without a link.
func ListenPacket(dev uint32, name string) (*PacketConn, error) {
	sock, err := bindService(unix.SOCK_DGRAM, dev, name)
	if err != nil {
		return nil, err
	}
	return &PacketConn{sock: sock, frames: newFrameReader(MaxMIU)}, nil
}

// ReadFrom waits for a datagram. One that does not fit b is discarded, with
// [io.ErrShortBuffer]; [MaxMIU] bytes are always enough. Datagrams that came
// before the link ended are delivered before [ErrDisconnected].
func (c *PacketConn) ReadFrom(b []byte) (n int, from SAP, err error) {
	err = c.sock.read(func(d descriptor) error {
		datagram, sa, err := c.frames.next(d)
		if err != nil {
			return err
		}
		addr, err := asLLCP(sa)
		if err != nil {
			return err
		}
		from = SAP(addr.SourceSAP)
		if len(datagram) > len(b) {
			return fmt.Errorf("%w: discarded a datagram of %d bytes; read into %d", io.ErrShortBuffer, len(datagram), MaxMIU)
		}
		n = copy(b, datagram)
		return nil
	})
	return n, from, err
}

// WriteTo queues b as one datagram, waiting while the queue is full. It fails
// with [ErrNoSAP] until [PacketConn.LocalSAP] is known, and with [ErrTooLong]
// above [PacketConn.RemoteMIU].
func (c *PacketConn) WriteTo(b []byte, to SAP) error {
	if !to.valid() {
		return fmt.Errorf("no service can have SAP %d; use one from %d to %d, as a lookup gives", to, minSAP, maxSAP)
	}
	for {
		// A datagram socket never polls writable, so the poller cannot do the waiting.
		full := false
		err := c.sock.write(func(d descriptor) error {
			err := d.sendDatagram(b, to)
			if full = errors.Is(err, errNotYet); full {
				return nil
			}
			return err
		})
		if !full {
			return err
		}
		time.Sleep(recheckInterval)
	}
}

func (d descriptor) sendDatagram(b []byte, to SAP) error {
	// This also keeps Linux 6.1 from queueing on a closed socket, for the next link.
	if err := d.queuedBelow(maxPacketQueue); err != nil {
		return err
	}
	from, err := d.localSAP()
	if err != nil {
		return err
	}
	miu, err := d.remoteMIU()
	if err != nil {
		return err
	}
	if len(b) > miu {
		return fmt.Errorf("%d bytes for an MIU of %d: %w", len(b), miu, ErrTooLong)
	}
	// In sendto, and nowhere else, the kernel swaps the source and destination fields.
	return unix.Sendto(int(d), b, 0, &unix.SockaddrNFCLLCP{DestinationSAP: uint8(from), SourceSAP: uint8(to)})
}

// LocalSAP returns the socket's address. It has none until the peer has looked
// up its name, and none after the link.
func (c *PacketConn) LocalSAP() (SAP, bool) {
	var sap SAP
	err := c.sock.control(func(d descriptor) (err error) {
		if err := d.alive(); err != nil {
			return err
		}
		sap, err = d.localSAP()
		return err
	})
	return sap, err == nil
}

func (d descriptor) localSAP() (SAP, error) {
	addr, err := d.address()
	if err != nil {
		return 0, err
	}
	// The kernel's value for "no address" is too wide for the header, and would change the PDU's type.
	if !SAP(addr.SourceSAP).valid() {
		return 0, ErrNoSAP
	}
	return SAP(addr.SourceSAP), nil
}

// RemoteMIU returns the longest datagram that the peer takes. Before the link
// is up that is 128, which every peer takes.
func (c *PacketConn) RemoteMIU() (int, error) { return c.sock.remoteMIU() }

// Drain waits until the kernel has sent every queued datagram. Call it before
// ending the link, which discards the queue.
func (c *PacketConn) Drain(ctx context.Context) error { return c.sock.drain(ctx) }

// Close releases the name and ends all waiting calls. It does not wait: queued
// datagrams still go out for as long as the link lasts.
func (c *PacketConn) Close() error { return c.sock.close() }

// SetDeadline sets both deadlines, as for a [net.Conn].
func (c *PacketConn) SetDeadline(t time.Time) error { return c.sock.file.SetDeadline(t) }

// SetReadDeadline limits current and future calls of ReadFrom.
func (c *PacketConn) SetReadDeadline(t time.Time) error { return c.sock.file.SetReadDeadline(t) }

// SetWriteDeadline limits current and future calls of WriteTo.
func (c *PacketConn) SetWriteDeadline(t time.Time) error { return c.sock.file.SetWriteDeadline(t) }
