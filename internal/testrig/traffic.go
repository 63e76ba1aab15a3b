package testrig

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/nfcsecd/nfcsecd/socket"
)

// ErrCorrupt is the failure that must never happen: bytes that were not sent, or
// a clean end in the wrong place.
var ErrCorrupt = errors.New("the stream is corrupt")

// Pattern returns n bytes that depend on seed and do not repeat.
func Pattern(seed uint64, n int) []byte {
	var key [32]byte
	binary.BigEndian.PutUint64(key[:], seed)
	b := make([]byte, n)
	_, _ = rand.NewChaCha8(key).Read(b) // It cannot fail.
	return b
}

// Expect reads r to its end, which must come just after want. If r breaks, what
// came before must still have been right.
func Expect(r io.Reader, want []byte) error {
	got, err := io.ReadAll(r)
	if !bytes.HasPrefix(want, got) || err == nil && len(got) < len(want) {
		return fmt.Errorf("%w: got %d bytes of %d, then error %v", ErrCorrupt, len(got), len(want), err) //nolint:errorlint // It is a detail.
	}
	return err
}

// Background runs op, and returns a function that waits for its result.
func Background(op func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- op() }()
	return func() error { return <-done }
}

// Exchange sends out and expects in, both at once, and closes conn. It returns
// nil only if all of out was delivered.
func Exchange(conn *socket.Conn, out, in []byte) error {
	sent := Background(func() error {
		_, err := conn.Write(out)
		return errors.Join(err, conn.CloseWrite())
	})
	err := Expect(conn, in)
	if err == nil {
		err = conn.Wait()
	}
	if err != nil {
		return errors.Join(err, conn.Abort(), sent())
	}
	return errors.Join(sent(), conn.Close())
}

// Both runs Exchange on the two ends of a channel, with n bytes each way.
func Both(a, b *socket.Conn, seed uint64, n int) error {
	there, back := Pattern(2*seed, n), Pattern(2*seed+1, n)
	other := Background(func() error { return Exchange(b, back, there) })
	return errors.Join(Exchange(a, there, back), other())
}

// Open makes a channel from one daemon to another, and returns its two ends.
func Open(ctx context.Context, from, to socket.Client, name string) (client, server *socket.Conn, err error) {
	l, err := to.Listen(ctx, name)
	if err != nil {
		return nil, nil, err
	}
	defer l.Close()
	defer context.AfterFunc(ctx, func() { l.Close() })()
	if client, err = from.Connect(ctx, name); err != nil {
		return nil, nil, err
	}
	if server, err = l.AcceptConn(); err != nil {
		return nil, nil, errors.Join(err, client.Abort())
	}
	if deadline, ok := ctx.Deadline(); ok {
		err = errors.Join(client.SetDeadline(deadline), server.SetDeadline(deadline))
	}
	return client, server, err
}
