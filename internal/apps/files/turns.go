//go:build linux

package files

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"
)

// Sends run side by side, but one has its names to itself from its plan to its verdict. So no
// other can replace a file while the program reads it. A send that keeps another waiting, and
// is silent, has walked away; it is dropped, and can resume.
const (
	maxSends = 16

	makeWayAfter = 2 * time.Second
	silenceCheck = 250 * time.Millisecond
)

var errMadeWay = errors.New("the sender was away when another needed its place, and was dropped; send again, which goes on from there")

// await waits until blocker, which runs under the lock, names no other transfer. It then calls take.
func (t *transfer) await(blocker func(other *transfer) bool, take func()) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	var awaited []*transfer
	defer func() {
		for _, other := range awaited {
			other.wanted.Add(-1)
		}
	}()
	for told := false; ; {
		i := slices.IndexFunc(t.transfers, func(other *transfer) bool { return other != t && blocker(other) })
		switch {
		case i < 0:
			take()
			return nil
		case t.wanted.Load() > 0 && len(t.names) > 0: // Two senders of version 1 could wait for each other.
			return errMadeWay
		}
		other := t.transfers[i]
		if !slices.Contains(awaited, other) {
			awaited = append(awaited, other)
			other.wanted.Add(1)
		}
		t.mu.Unlock()
		if !told && t.version >= versionWithTickets {
			_ = t.note(note{State: busy}) // A broken channel shows at the next read.
		}
		told = true
		select {
		case <-other.ended:
		case <-t.ctx.Done():
		case <-time.After(silenceCheck):
		}
		if t.mu.Lock(); t.ctx.Err() != nil {
			return context.Cause(t.ctx)
		}
	}
}

// enter waits for a place, and for an earlier try of the same send to end.
func (t *transfer) enter() error {
	return t.await(func(other *transfer) bool {
		return t.send != nil && other.send == t.send || len(t.transfers) == maxSends
	}, func() { t.transfers = append(t.transfers, t) })
}

// claim waits until no other transfer has any of the offer's names at the top.
func (t *transfer) claim(o *offer) error {
	var keys []string
	for _, e := range o.entries {
		if e.topLevel() {
			keys = append(keys, looseKey(e.path))
		}
	}
	return t.await(func(other *transfer) bool {
		return slices.ContainsFunc(keys, func(key string) bool { return other.names[key] })
	}, func() {
		for _, key := range keys {
			t.names[key] = true
		}
	})
}

func (t *transfer) leave() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.transfers = slices.DeleteFunc(t.transfers, func(other *transfer) bool { return other == t })
	close(t.ended)
}

// A patientConn drops a sender that stays silent for too long.
type patientConn struct {
	net.Conn
	patience time.Duration
	wanted   *atomic.Int32 // how many others wait for this one
}

func (c patientConn) errSilent() error {
	return fmt.Errorf("the sender was away or silent for %v, and was dropped; send again, which goes on from there", c.patience)
}

func (c patientConn) Read(b []byte) (int, error) {
	for start := time.Now(); ; {
		_ = c.SetReadDeadline(time.Now().Add(silenceCheck)) // A closed connection fails below.
		switch n, err := c.Conn.Read(b); {
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return n, err
		case time.Since(start) >= c.patience:
			return n, c.errSilent()
		case time.Since(start) >= makeWayAfter && c.wanted.Load() > 0:
			return n, errMadeWay
		}
	}
}

func (c patientConn) Write(b []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(c.patience))
	n, err := c.Conn.Write(b)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = c.errSilent()
	}
	return n, err
}
