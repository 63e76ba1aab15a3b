package llcp

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

const captureHeaderSize = unix.NFC_RAW_HEADER_SIZE

// Sniffer gets a copy of every frame on an adapter, across links. An idle link
// carries a steady flow of SYMM frames.
type Sniffer struct {
	sock   *socket
	frames frameReader
}

// Sniff starts a capture. It needs CAP_NET_RAW.
func Sniff(dev uint32) (*Sniffer, error) {
	sock, err := open(unix.SOCK_RAW, func(fd int) error {
		return unix.Bind(fd, &unix.SockaddrNFCLLCP{DeviceIdx: dev, NFCProtocol: unix.NFC_PROTO_NFC_DEP})
	})
	if errors.Is(err, unix.EPERM) {
		err = fmt.Errorf("%w; grant CAP_NET_RAW, or run as root", err)
	}
	if err != nil {
		return nil, fmt.Errorf("capture on nfc%d: %w", dev, err)
	}
	return &Sniffer{sock: sock, frames: newFrameReader(captureHeaderSize + headerSize + sequenceSize + MaxMIU)}, nil
}

// Next waits for a frame, which the caller may keep. It fails with
// [ErrDisconnected] once the adapter is unplugged.
func (s *Sniffer) Next(ctx context.Context) (f Frame, err error) {
	err = s.sock.until(ctx, func() error {
		return s.sock.read(func(d descriptor) error {
			captured, _, err := s.frames.next(d)
			if err == nil {
				f, err = parseFrame(bytes.Clone(captured))
			}
			return err
		})
	})
	return f, err
}

// Close ends the capture and any waiting Next.
func (s *Sniffer) Close() error { return s.sock.close() }
