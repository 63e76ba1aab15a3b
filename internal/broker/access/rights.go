package access

import (
	"context"
	"sync"
)

// Rights is the daemon's current Policy, with its Quota. The zero value allows only
// privileged users and the group, and is safe for concurrent use.
type Rights struct {
	Quota

	mu     sync.Mutex
	policy Policy
}

// SetAuthority says whom to ask about callers that have no right of their own.
func (r *Rights) SetAuthority(a Authority) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.policy.Authority = a
}

// SetReserved replaces Policy.Reserved.
func (r *Rights) SetReserved(reserved map[string][]string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.policy.Reserved = reserved
}

// current returns a copy, so that no lock is held while polkit is asked.
func (r *Rights) current() Policy {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.policy
}

// Allow returns nil if c may do a.
func (r *Rights) Allow(ctx context.Context, c Caller, a Action) error {
	return r.current().Allow(ctx, c, a)
}

// AllowName returns nil if c may hold name.
func (r *Rights) AllowName(c Caller, name string) error { return r.current().AllowName(c, name) }
