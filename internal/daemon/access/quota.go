package access

import (
	"fmt"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// A Resource is something of which each user may hold only so much.
type Resource struct {
	name  string
	limit int
}

// The resources. A user's channels stay below a session's limit, so that one user
// cannot shut out the others. Those with paired peers are counted apart, so that
// strangers cannot use them up.
var (
	Clients          = Resource{"connections to the daemon", 512}
	Requests         = Resource{"waiting requests and held names", 128}
	PairedChannels   = Resource{"channels with paired peers", 224}
	UnpairedChannels = Resource{"channels with peers that are not paired", 224}
)

type holding struct {
	uid      uint32
	resource Resource
}

// A Quota counts what each user holds. The zero Quota is ready to use.
type Quota struct {
	mu   sync.Mutex
	held map[holding]int
}

// Take claims one of r for c. Calling release again does nothing.
func (q *Quota) Take(c Caller, r Resource) (release func(), err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	h := holding{c.UID, r}
	if q.held[h] == r.limit {
		return nil, fault.New(fault.Limit, fmt.Sprintf("user %d has %d %s, which is the limit; close some", c.UID, r.limit, r.name))
	}
	if q.held == nil {
		q.held = map[holding]int{}
	}
	q.held[h]++
	return sync.OnceFunc(func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.held[h]--; q.held[h] == 0 {
			delete(q.held, h)
		}
	}), nil
}
