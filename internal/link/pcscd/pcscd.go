// Package pcscd is a client of pcsc-lite's daemon, which owns the smart card readers.
// It speaks the daemon's socket protocol, versions 4.4 to 4.6, and so needs no C library.
package pcscd

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	major, oldestMinor, newestMinor = 4, 4, 6

	// answerTime limits each request. pcscd holds its answer back while it starts its
	// readers, and while a reader tries to reach a card.
	answerTime = 15 * time.Second
)

// The requests, as pcsc-lite's winscard_msg.h numbers them.
const (
	cmdEstablishContext = 0x01
	cmdConnect          = 0x04
	cmdDisconnect       = 0x06
	cmdTransmit         = 0x09
	cmdVersion          = 0x11
	cmdGetStates        = 0x12
	cmdWaitForChange    = 0x13
)

// Why pcscd cannot be used.
var (
	ErrAbsent    = errors.New("pcscd is not running")
	ErrDenied    = errors.New("pcscd has refused access")
	ErrGone      = errors.New("pcscd has stopped")
	errMalformed = errors.New("pcscd sent a malformed reply")
)

// Path returns pcscd's socket. As with pcsc-lite's own library, the environment may name another.
func Path() string { return cmp.Or(os.Getenv("PCSCLITE_CSOCK_NAME"), "/run/pcscd/pcscd.comm") }

// A Client is one connection. Only Close may be called beside another method.
type Client struct {
	conn    net.Conn
	minor   uint32
	context uint32 // zero until the first Connect
}

// serversMinor is the version that pcscd last said it has, or zero. pcscd logs an error whenever
// a client offers another, so every connection after the first offers this one.
var serversMinor atomic.Uint32

// Dial connects and agrees on a version. The connection is closed when ctx ends.
func Dial(ctx context.Context, path string) (*Client, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	switch {
	case errors.Is(err, os.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, ErrAbsent
	case errors.Is(err, os.ErrPermission):
		return nil, ErrDenied
	case err != nil:
		return nil, fmt.Errorf("cannot reach pcscd: %w", err)
	}
	c := &Client{conn: boundConn{conn, context.AfterFunc(ctx, func() { conn.Close() })}}
	if err := c.agreeVersion(&serversMinor); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// A boundConn is a connection that a context may close.
type boundConn struct {
	net.Conn
	unbind func() bool
}

func (c boundConn) Close() error {
	c.unbind()
	return c.Conn.Close()
}

// Close ends the connection. pcscd then resets a card that is still connected.
func (c *Client) Close() { c.conn.Close() }

type versionMessage struct{ Major, Minor, Result uint32 }

// agreeVersion offers the version in known, or else the oldest. The reply has the server's own
// version, which is stored in known, and is offered next if the first was refused.
func (c *Client) agreeVersion(known *atomic.Uint32) error {
	c.minor = max(known.Load(), oldestMinor)
	m := versionMessage{Major: major, Minor: c.minor}
	err := call(c, cmdVersion, &m, nil)
	if errors.Is(err, ErrGone) { // That is how pcscd turns away a client that polkit has not admitted.
		return ErrDenied
	}
	supported := err == nil && m.Major == major && m.Minor >= oldestMinor && m.Minor <= newestMinor
	if supported {
		known.Store(m.Minor)
	}
	if supported && m.Result != 0 && m.Minor != c.minor {
		c.minor, m.Result = m.Minor, 0
		err = call(c, cmdVersion, &m, nil)
	}
	if err == nil && m.Result != 0 {
		return fmt.Errorf("pcscd speaks protocol %d.%d, and nfcsecd %d.%d to %[3]d.%[5]d; upgrade the older of the two", m.Major, m.Minor, major, oldestMinor, newestMinor)
	}
	return err
}

// A message is the body of a request. The reply is the same body, filled in.
type message interface {
	versionMessage | contextMessage | connectMessage | disconnectMessage | transmitMessage
}

// call sends a request, followed by extra, and reads the reply into m.
func call[M message](c *Client, command uint32, m *M, extra []byte) error {
	body, _ := binary.Append(nil, binary.NativeEndian, m) // Every message has a fixed size.
	if err := c.send(command, body, extra); err != nil {
		return err
	}
	if err := c.read(body); err != nil {
		return err
	}
	_, err := binary.Decode(body, binary.NativeEndian, m)
	return err
}

func (c *Client) send(command uint32, body, extra []byte) error {
	request := binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(nil, uint32(len(body))), command)
	_ = c.conn.SetDeadline(time.Now().Add(answerTime)) // If it fails, so does the write.
	_, err := c.conn.Write(append(append(request, body...), extra...))
	return c.explain(err)
}

func (c *Client) read(b []byte) error {
	_, err := io.ReadFull(c.conn, b)
	return c.explain(err)
}

// explain also closes the connection after an error, since a late reply would be taken
// for that of the next request.
func (c *Client) explain(err error) error {
	if err == nil {
		return nil
	}
	c.Close()
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("pcscd has not answered for %v; restart it", answerTime)
	}
	return ErrGone
}
