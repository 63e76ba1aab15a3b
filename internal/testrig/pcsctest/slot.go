package pcsctest

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// A reader looks for a card this often. After it has cut a card's power, it looks for
	// wakeTime before it reports the card gone.
	pollPeriod = 10 * time.Millisecond
	wakeTime   = 100 * time.Millisecond
)

// An Antenna is the side of a reader that faces the card, such as an emu.CardReader.
type Antenna interface {
	// Poll powers the card if need be, and returns its ATR, or nil if there is none.
	Poll(context.Context) []byte
	PowerOff()
	Transmit(ctx context.Context, apdu []byte) ([]byte, error)
}

// Attach has a slot show pcscd whatever the antenna finds, until detach is called. That
// returns why the slot has failed, if it has.
func (s *Server) Attach(slot int, a Antenna) (detach func() error) {
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- s.runSlot(ctx, slot, a) }()
	return sync.OnceValue(func() error { cancel(); return <-ended })
}

func (s *Server) runSlot(ctx context.Context, slot int, a Antenna) error {
	defer a.PowerOff()
	for ctx.Err() == nil {
		if a.Poll(ctx) == nil {
			time.Sleep(pollPeriod)
			continue
		}
		switch conn, started, err := s.dialSlot(slot); {
		case err != nil:
			return err
		case conn != nil:
			serveCard(ctx, conn, a)
		default:
			select {
			case <-started:
			case <-ctx.Done():
			}
		}
	}
	return nil
}

// getUID is a command that a reader answers itself.
var getUID = []byte{0xff, 0xca, 0x00, 0x00, 0x00}

// uidOf returns a fixed UID, unless the antenna has the method UID.
func uidOf(a Antenna) []byte {
	switch a := a.(type) {
	case *Spy:
		return uidOf(a.Antenna)
	case interface{ UID() []byte }:
		return bytes.Clone(a.UID())
	}
	return []byte{0x3a, 0x01, 0x02, 0x03}
}

// serveCard speaks vpcd's protocol, in which a card is present for as long as it is connected.
func serveCard(ctx context.Context, conn *net.TCPConn, a Antenna) {
	const powerOff, powerOn, reset, getATR = 0, 1, 2, 4
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	for wasCut := false; ; {
		request, err := readMessage(conn)
		var answer []byte
		switch {
		case err != nil:
			return
		case bytes.Equal(request, getUID):
			answer = append(uidOf(a), 0x90, 0x00)
		case len(request) != 1:
			answer, _ = a.Transmit(ctx, request) // Without an answer, the card is gone.
		case request[0] == getATR:
			answer = a.Poll(ctx)
			for until := time.Now().Add(wakeTime); wasCut && answer == nil && time.Now().Before(until); {
				answer = a.Poll(ctx)
			}
			wasCut = false
		case request[0] == powerOff, request[0] == reset:
			a.PowerOff()
			wasCut = true
			continue
		case request[0] == powerOn: // The question for the ATR follows.
			continue
		}
		if answer == nil {
			return
		}
		if _, err := conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(answer))), answer...)); err != nil {
			return
		}
	}
}

func readMessage(conn *net.TCPConn) ([]byte, error) {
	length := make([]byte, 2)
	if _, err := io.ReadFull(quickAcks{conn}, length); err != nil {
		return nil, err
	}
	message := make([]byte, binary.BigEndian.Uint16(length))
	_, err := io.ReadFull(quickAcks{conn}, message)
	return message, err
}

// quickAcks acknowledges at once. vpcd writes each message in two parts, and would
// otherwise wait 40 ms between them.
type quickAcks struct{ conn *net.TCPConn }

func (q quickAcks) Read(b []byte) (int, error) {
	if raw, err := q.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1) }) // It only saves time.
	}
	return q.conn.Read(b)
}
