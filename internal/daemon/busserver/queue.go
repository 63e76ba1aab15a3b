package busserver

import (
	"context"
	"fmt"
	"sync"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// maxQueued is how many of one connection's calls may wait for the ones before them.
const maxQueued = 1024

// intercept sees each incoming message in wire order, and takes method calls away from
// godbus. Its own dispatch runs them in any order, answers GetMachineId with the bus's ID,
// and cannot say when a reply has been sent, and so when its descriptor may be closed.
func (s *server) intercept(msg *dbus.Message) {
	switch msg.Type {
	case dbus.TypeSignal:
		s.noteDeparture(msg)
	case dbus.TypeMethodCall:
		ours := *msg
		msg.Type = 0 // godbus ignores a type that it does not know.
		c := &call{server: s, msg: &ours, sender: header[string](msg, dbus.FieldSender), path: header[dbus.ObjectPath](msg, dbus.FieldPath)}
		if err := s.queues.add(c); err != nil {
			c.fail(err)
		}
	}
}

// queues makes each connection's calls take effect in the order sent. A call starts once
// the one before it has ended, or has begun to wait for a peer.
type queues struct {
	running sync.WaitGroup // the calls, and what they have started

	mu       sync.Mutex
	bySender map[string]*queue
	stopped  bool
}

type queue struct {
	length int
	last   <-chan struct{} // closed once the newest call has taken effect
}

func (qs *queues) add(c *call) error {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	q := qs.bySender[c.sender]
	switch {
	case qs.stopped:
		return context.Canceled
	case q == nil:
		q = new(queue)
		qs.bySender[c.sender] = q
	case q.length == maxQueued:
		return fault.New(fault.Limit, fmt.Sprintf("this connection has %d calls that have not started; wait for their replies", maxQueued))
	}
	before, inEffect := q.last, make(chan struct{})
	q.length, q.last = q.length+1, inEffect
	c.letNextStart = sync.OnceFunc(func() {
		qs.mu.Lock()
		defer qs.mu.Unlock()
		if q.length--; q.length == 0 {
			delete(qs.bySender, c.sender)
		}
		close(inEffect)
	})
	qs.running.Go(func() {
		defer c.letNextStart()
		if before != nil {
			<-before
		}
		c.run()
	})
	return nil
}

// stop refuses new calls, and waits for the others.
func (qs *queues) stop() {
	qs.mu.Lock()
	qs.stopped = true
	qs.mu.Unlock()
	qs.running.Wait()
}
