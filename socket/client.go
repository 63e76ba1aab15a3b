// Package socket is the Go client of nfcsecd: it gives a program encrypted
// channels to programs on the device that this one is tapped against.
//
// Both sides call [Client.Meet] with the same name. Or one calls [Client.Listen] or
// [Client.Accept], and the other [Client.Connect]. The zero Client uses the system's
// daemon. Package device has a Client that needs no daemon, and package sockettest two for tests.
//
// A channel reads io.EOF only if the peer's program finished it. If the devices
// stay apart for too long, or either daemon or the peer's program fails, reads
// and writes return an error that matches syscall.ECONNRESET.
//
// Errors can be told apart by [errors.Is] with a [Code]. On other systems than Linux,
// every request to a daemon fails with [errors.ErrUnsupported].
package socket

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
)

// A Client says which daemon to ask, and which peers will do.
type Client struct {
	// Path is the daemon's socket. If empty, it is $NFCSEC_SOCKET or else
	// /run/nfcsec/nfcsec.sock. That of a Client from package device holds only in its own process.
	Path string

	// Paired admits only paired peers.
	Paired bool

	// Peer admits only the peer with this label or ID, or whose ID starts so. Empty
	// admits any peer: use WithPeer for a value that could be empty by mistake.
	Peer string

	// Adapter admits only peers on this adapter, such as "nfc0".
	Adapter string

	// Timeout bounds each wait for a channel. Zero means no bound but the context.
	Timeout time.Duration
	// Wait makes Connect and Meet go on, until the timeout, if a peer that touches is not
	// paired, refuses, or does not offer the service yet.
	Wait bool
	// Interactive lets polkit ask the user for a password, if a request needs that.
	Interactive bool
}

// WithPeer returns c with Peer set. If peer is empty, every request of the result
// fails, rather than admit any peer.
func (c Client) WithPeer(peer string) Client {
	c.Peer = cmp.Or(peer, " ") // The daemon refuses a blank name.
	return c
}

// Connect waits for a tap and opens a channel to the peer's service name.
func (c Client) Connect(ctx context.Context, name string) (*Conn, error) {
	return c.open(ctx, line.Connect, name, Early{})
}

// Meet waits until a program on the peer calls it with the same name, in any order and at
// any time, and returns the one channel between the two. For exactly one of them first is
// true, so the same program on both devices knows who is to speak.
func (c Client) Meet(ctx context.Context, name string) (conn *Conn, first bool, err error) {
	if conn, err = c.open(ctx, line.Meet, name, Early{}); err != nil {
		return nil, false, err
	}
	return conn, conn.first, nil
}

// MaxEarly is the most that [Early] can hold.
const MaxEarly = 4 << 10

// Early is the start of what a client has to say.
type Early struct {
	Data []byte
	Last bool // nothing follows, as after CloseWrite
}

// ConnectWith is Connect and then Write, but saves a round trip: the bytes leave without
// waiting for the peer's answer. So the peer's daemon may get them even if it refuses the
// channel, and once they have left, no other device can take the peer's place. The same holds
// for Last with no Data. An error that leaves their fate unknown matches [ErrMayHaveArrived].
func (c Client) ConnectWith(ctx context.Context, name string, early Early) (*Conn, error) {
	if len(early.Data) > MaxEarly {
		return nil, &Error{Code: string(ErrTooLong), Message: fmt.Sprintf("%d early bytes are over the limit of %d; write the rest to the channel", len(early.Data), MaxEarly)}
	}
	return c.open(ctx, line.Connect, name, early)
}

// Accept holds name until one channel arrives.
func (c Client) Accept(ctx context.Context, name string) (*Conn, error) {
	return c.open(ctx, line.Accept, name, Early{})
}

// Secret waits until a program on the peer asks for a secret of the same name.
// Both get the same fresh one: 32 bytes with the suite noise, 16 with nfc-sec-01.
func (c Client) Secret(ctx context.Context, name string) ([]byte, Peer, error) {
	r, err := c.request(line.Secret, name)
	if err != nil {
		return nil, Peer{}, err
	}
	fields, err := control.Ask(ctx, c.Path, r)
	if err != nil {
		return nil, Peer{}, public(err)
	}
	secret, err := hex.DecodeString(fields["secret"])
	if err != nil || len(secret) == 0 {
		return nil, Peer{}, errors.New("the daemon's answer holds no secret")
	}
	return secret, peerOf(fields), nil
}

func (c Client) open(ctx context.Context, verb line.Verb, name string, early Early) (*Conn, error) {
	r, err := c.request(verb, name)
	if err != nil {
		return nil, err
	}
	r.Early, r.EarlyIsAll = string(early.Data), early.Last
	conn, fields, err := control.Do(ctx, c.Path, r)
	if err != nil {
		return nil, public(err)
	}
	channel := newConn(conn, c.Path, name, fields)
	channel.wrote.Store(r.ActsEarly())
	channel.writeClosed.Store(early.Last)
	return channel, nil
}

func (c Client) request(verb line.Verb, name string) (line.Request, error) {
	if name == "" { // The daemon would read the first option as the name.
		return line.Request{}, &Error{Code: string(ErrBadRequest), Message: "the service name is empty"}
	}
	r := c.settings(verb)
	r.Name = name
	return r, nil
}

// settings returns a request with all that c says. Its line has only the options that the verb takes.
func (c Client) settings(verb line.Verb) line.Request {
	return line.Request{Verb: verb, Paired: c.Paired, Peer: c.Peer, Adapter: c.Adapter, Timeout: c.Timeout, Wait: c.Wait, Interactive: c.Interactive, Guard: true}
}
