package kernel

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

// cardWait is only a safety limit: the kernel ends each exchange by itself, after 0.7 s or 3 s.
const cardWait = 5 * time.Second

// A cardSocket is the kernel's raw NFC socket, connected to a card that speaks ISO-DEP.
// The kernel shuts it for good after any error.
type cardSocket struct{ conn *socket.Conn }

func dialCardSocket(dev, target uint32) (cardConn, error) {
	fd, err := unix.Socket(unix.AF_NFC, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, unix.NFC_SOCKPROTO_RAW)
	if err != nil {
		return nil, fmt.Errorf("open a raw NFC socket: %w", err)
	}
	if err := unix.Connect(fd, &unix.SockaddrNFC{DeviceIdx: dev, TargetIdx: target, NFCProtocol: unix.NFC_PROTO_ISO14443}); err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("connect to the card: %w", err)
	}
	conn, err := socket.New(fd, "nfc")
	if err != nil {
		unix.Close(fd)
		return nil, err
	}
	return cardSocket{conn}, nil
}

func (s cardSocket) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	const header, longestAnswer = 1, 258 // The kernel puts one byte before each answer.
	// Package socket would not see a context end early if the context had a deadline.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer time.AfterFunc(cardWait, cancel).Stop()
	if _, err := s.conn.WriteContext(ctx, apdu); err != nil {
		return nil, err
	}
	buf := make([]byte, header+longestAnswer)
	n, err := s.conn.ReadContext(ctx, buf)
	if err != nil {
		return nil, err
	}
	if n < header {
		return nil, errors.New("the kernel has shut the socket")
	}
	return buf[header:n], nil
}

func (s cardSocket) Close() error { return s.conn.Close() }
