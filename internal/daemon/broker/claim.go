package broker

import (
	"context"
	"time"
)

// leaveGrace is how long a name is waited for whose holder has left.
const leaveGrace = 2 * time.Second

// claim calls take once holder returns nil, and reports whether it did. Both run under
// the lock. A client that has closed its connection counts its name as free, so claim
// waits for such a holder's request to end.
func (b *Broker) claim(holder func() *Request, take func()) (taken bool) {
	ctx, cancel := context.WithTimeout(context.Background(), leaveGrace)
	defer cancel()
	_ = b.await(ctx, func() bool { // After a timeout the name is not taken.
		r := holder()
		if taken = r == nil; taken {
			take()
		}
		return taken || r.Gone == nil || !r.Gone()
	})
	if taken {
		b.notify()
	}
	return taken
}
