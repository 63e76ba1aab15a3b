package busserver

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
)

const (
	polkit     = "org.freedesktop.PolicyKit1"
	polkitPath = "/org/freedesktop/PolicyKit1/Authority"

	// promptTimeout is how long a user has to type a password.
	promptTimeout = 2 * time.Minute
	// maxPrompts is how many may be open at once, for one user and in all. Each holds one of the
	// calls that the bus allows, so further callers are not asked.
	maxUsersPrompts, maxPrompts = 2, 8

	allowUserInteraction uint32 = 1
)

// prompts counts those that are open.
type prompts struct {
	mu    sync.Mutex
	users []uint32
	ever  int
}

// open returns a name for a new prompt, or "" if there are too many.
func (p *prompts) open(uid uint32) (name string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	others := slices.DeleteFunc(slices.Clone(p.users), func(u uint32) bool { return u == uid })
	if len(p.users) == maxPrompts || len(p.users)-len(others) == maxUsersPrompts {
		return ""
	}
	p.users, p.ever = append(p.users, uid), p.ever+1
	return fmt.Sprint("prompt-", p.ever)
}

func (p *prompts) close(uid uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.Index(p.users, uid)
	p.users = slices.Delete(p.users, i, i+1)
}

// askPolkit is the access.Authority of both fronts.
func (s *server) askPolkit(ctx context.Context, c access.Caller, action access.Action) (bool, error) {
	limit, flags, prompt := busTimeout, uint32(0), ""
	if c.Interactive {
		if prompt = s.prompts.open(c.UID); prompt != "" {
			defer s.prompts.close(c.UID)
			limit, flags = promptTimeout, allowUserInteraction
		}
	}
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("no answer came within %v", limit))
	defer cancel()
	var result struct {
		Granted, Challenge bool
		Details            map[string]string
	}
	err := s.callMethod(ctx, polkit, polkitPath, polkit+".Authority.CheckAuthorization", subjectOf(c), string(action), map[string]string{}, flags, prompt).Store(&result)
	switch {
	case err == nil:
		return result.Granted, nil
	case ctx.Err() == nil:
		return false, fmt.Errorf("%.200q", err.Error())
	case prompt != "": // Take it off the user's screen.
		s.conn.Object(polkit, polkitPath).Go(polkit+".Authority.CancelCheckAuthorization", dbus.FlagNoReplyExpected, nil, prompt)
	}
	return false, context.Cause(ctx)
}

type subject struct {
	Kind    string
	Details map[string]dbus.Variant
}

func subjectOf(c access.Caller) subject {
	v := dbus.MakeVariant
	if c.BusName != "" {
		return subject{"system-bus-name", properties{"name": v(c.BusName)}}
	}
	return subject{"unix-process", properties{"pid": v(c.PID), "uid": v(int32(c.UID)), "start-time": v(uint64(0))}}
}
