package busserver

import (
	"context"
	"fmt"
	"sync"

	"github.com/godbus/dbus/v5"
)

// The system bus lets a connection have 128 calls unanswered, and counts each until its
// callee answers or leaves, however long ago the caller gave up. So calls to agents are
// shared out, and some are left for polkit.
const (
	slotsPerClient = 8
	slotsPerUser   = 32
	slotsInAll     = 96
)

// agentSlots counts the unanswered calls to agents.
type agentSlots struct {
	mu    sync.Mutex
	taken map[*client]int
	freed chan struct{} // closed when a slot is freed; nil while nobody waits
}

// tryTake takes a slot, or returns a channel that closes when one may be free.
func (a *agentSlots) tryTake(cl *client) (retry <-chan struct{}) {
	a.mu.Lock()
	defer a.mu.Unlock()
	ofUser, all := 0, 0
	for other, n := range a.taken {
		if all += n; other.caller.UID == cl.caller.UID {
			ofUser += n
		}
	}
	if a.taken[cl] < slotsPerClient && ofUser < slotsPerUser && all < slotsInAll {
		a.taken[cl]++
		return nil
	}
	if a.freed == nil {
		a.freed = make(chan struct{})
	}
	return a.freed
}

func (a *agentSlots) free(cl *client) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.taken[cl]--; a.taken[cl] == 0 {
		delete(a.taken, cl)
	}
	if a.freed != nil {
		close(a.freed)
		a.freed = nil
	}
}

// An agent is a client's Agent1 object.
type agent struct {
	*client
	path dbus.ObjectPath
}

// callAgent waits for the answer until ctx ends. The call keeps its slot for as long as
// the bus counts it.
func (s *server) callAgent(ctx context.Context, a agent, member string, args ...any) ([]any, error) {
	for retry := s.slots.tryTake(a.client); retry != nil; retry = s.slots.tryTake(a.client) {
		select {
		case <-retry:
		case <-ctx.Done():
			return nil, fmt.Errorf("too many earlier calls are unanswered: %w", context.Cause(ctx))
		}
	}
	sent := s.conn.Object(a.caller.BusName, a.path).GoWithContext(a.ctx, agentInterface+"."+member, 0, nil, args...)
	answered := make(chan struct{})
	s.queues.running.Go(func() {
		defer close(answered)
		defer s.slots.free(a.client)
		<-sent.Done
	})
	select {
	case <-answered:
		return sent.Body, sent.Err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}
