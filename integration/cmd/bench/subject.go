package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/llcp"
	"github.com/nfcsecd/nfcsecd/socket"
)

const service = "urn:nfc:xsn:nfcsec.org:baseline"

// A pair is the two ends of a stream, named for their roles on the link.
type pair struct{ initiator, target io.ReadWriteCloser }

func (p pair) close() { _, _ = p.initiator.Close(), p.target.Close() }

// An opener opens one more stream, and writes any first bytes from the initiator as soon
// as the subject allows.
type opener func(first ...byte) (pair, error)

// linkLimit bounds the wait for a first link, which a jammed driver never gives.
const linkLimit = 30 * time.Second

// withBaseline measures plain LLCP streams, with no daemon running.
func (m medium) withBaseline(ctx context.Context, measure func(k *netlinkClient, up time.Time, open opener) error) error {
	if m.freshPN533s != nil {
		return m.plugged(ctx, func(m medium) error { return m.withBaseline(ctx, measure) })
	}
	k, err := m.dial()
	if err != nil {
		return err
	}
	defer k.close()
	// A stream that is closed during a later link takes that link's address away.
	var opened []pair
	defer func() {
		for _, p := range opened {
			p.close()
		}
	}()
	k.reset()
	defer k.reset()
	l, err := llcp.Listen(m.devices[1], service)
	if err != nil {
		return err
	}
	defer l.Close()
	linking, cancel := context.WithTimeout(ctx, linkLimit)
	defer cancel()
	up, err := k.link(linking, false)
	if err != nil {
		return fmt.Errorf("the baseline got no link: %w", err)
	}
	return measure(k, time.Now(), func(first ...byte) (pair, error) {
		initiator, err := llcp.Dial(ctx, m.devices[0], up.Target, service)
		if err == nil && len(first) > 0 {
			_, err = initiator.Write(first)
		}
		if err != nil {
			return pair{}, err
		}
		target, err := l.Accept(ctx)
		if err != nil {
			return pair{}, errors.Join(err, initiator.Close())
		}
		opened = append(opened, pair{initiator, target})
		return pair{initiator, target}, nil
	})
}

// withProduct measures channels between two daemons that have default settings,
// but for args. They are paired, unless the medium says not.
func (m medium) withProduct(ctx context.Context, args []string, measure func(initiator, target *testrig.Device, open opener) error) (err error) {
	if m.freshPN533s != nil {
		return m.plugged(ctx, func(m medium) error { return m.withProduct(ctx, args, measure) })
	}
	kind := map[bool]string{true: "-stranger"}[m.strangers]
	a := testrig.NewDevice(os.TempDir(), "a"+kind, append([]string{"--adapter", m.adapter(0), "--role", cmp.Or(m.roles[0], "auto")}, args...)...)
	b := testrig.NewDevice(os.TempDir(), "b"+kind, append([]string{"--adapter", m.adapter(1), "--role", cmp.Or(m.roles[1], "auto")}, args...)...)
	for _, d := range []*testrig.Device{b, a} {
		if err := startDaemon(ctx, d); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, d.Stop()) }()
	}
	linking, cancel := context.WithTimeout(ctx, linkLimit)
	defer cancel()
	if _, err := a.Await(linking, testrig.Linked); err != nil {
		return fmt.Errorf("%w\nthe log of a:\n%sthe log of b:\n%s", err, a.Log(), b.Log())
	}
	if !m.strangers && !slices.Contains(args, "nfc-sec-01") { // That suite has no identities.
		if err := pairUp(ctx, a, b); err != nil {
			return err
		}
	}
	if initiator, err := m.isInitiator(); err != nil {
		return err
	} else if !initiator {
		a, b = b, a
	}
	l, err := b.Client().Listen(ctx, "bench")
	if err != nil {
		return err
	}
	defer l.Close()
	return measure(a, b, func(first ...byte) (pair, error) {
		initiator := new(pendingConn)
		initiator.wait = sync.OnceValue(testrig.Background(func() (err error) {
			if initiator.conn, err = a.Client().ConnectWith(ctx, "bench", socket.Early{Data: first}); err != nil {
				l.Close() // No channel will come.
			}
			return err
		}))
		target, err := l.AcceptConn()
		if err != nil || len(first) == 0 {
			err = errors.Join(initiator.wait(), err)
		}
		return pair{initiator, target}, err
	})
}

// A pendingConn is a channel whose first bytes may have arrived before ConnectWith returns.
type pendingConn struct {
	conn *socket.Conn
	wait func() error
}

func (c *pendingConn) Read(b []byte) (int, error) {
	if err := c.wait(); err != nil {
		return 0, err
	}
	return c.conn.Read(b)
}

func (c *pendingConn) Write(b []byte) (int, error) {
	if err := c.wait(); err != nil {
		return 0, err
	}
	return c.conn.Write(b)
}

func (c *pendingConn) Close() error {
	if err := c.wait(); err != nil {
		return err
	}
	return c.conn.Close()
}
