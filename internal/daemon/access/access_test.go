package access

import (
	"context"
	"errors"
	"testing"
)

func TestPolicy(t *testing.T) {
	const stranger, favourite = 61001, 61002
	polkit := func(_ context.Context, c Caller, a Action) (bool, error) {
		if a == Monitor {
			return true, errors.New("no polkit")
		}
		return c.UID == favourite && a == Use, nil
	}
	var p Rights
	p.Authority.Store(new(Authority(polkit)))
	reserved := Reserved{"console": {"61002", "@77", "no-such-user"}}
	for _, c := range []struct {
		uid     uint32
		action  Action
		allowed bool
	}{{0, Manage, true}, {stranger, Use, false}, {favourite, Use, true}, {favourite, Manage, false}, {favourite, Monitor, false}} {
		if err := p.Allow(t.Context(), Caller{UID: c.uid}, c.action); (err == nil) != c.allowed {
			t.Errorf("%+v gave %v", c, err)
		}
	}
	for _, c := range []Caller{{}, {UID: favourite}, {UID: stranger, GIDs: []uint32{77}}} {
		if err := reserved.Allow(c, "console"); err != nil {
			t.Errorf("%+v gave %v", c, err)
		}
	}
	if c := (Caller{UID: 77, GIDs: []uint32{favourite}}); reserved.Allow(c, "console") == nil || reserved.Allow(c, "other") != nil {
		t.Error("a user was taken for a group, or a free name for a reserved one")
	}
}

func TestQuotaIsPerUser(t *testing.T) {
	var q Quota
	var release func()
	for range Requests.limit {
		release, _ = q.Take(Caller{UID: 1}, Requests)
	}
	release()
	release()
	for i, want := range []bool{true, false} {
		if _, err := q.Take(Caller{UID: 1}, Requests); (err == nil) != want {
			t.Errorf("take %d gave %v", i, err)
		}
	}
	if _, err := q.Take(Caller{UID: 2}, Requests); err != nil {
		t.Error(err)
	}
}
