package transports

import (
	"context"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
)

// Open returns a transport for each spec. If a lone one cannot be opened, that is an
// error. One among several shows its adapter as down instead, and goes on trying.
func Open(specs []Spec, env Env) (list []link.Transport, _ error) {
	for _, s := range specs {
		t, err := s.kind.open(s, env)
		if err != nil && len(specs) == 1 {
			return nil, err
		} else if err != nil {
			t = unopened{s, env}
		}
		list = append(list, t)
	}
	return list, nil
}

// An unopened is a transport whose first opening has failed.
type unopened struct {
	spec Spec
	env  Env
}

func (u unopened) Run(ctx context.Context, host link.Host) {
	for retry := (backoff.Delay{Min: 100 * time.Millisecond, Max: 10 * time.Second}); ctx.Err() == nil; retry.Sleep(ctx) {
		if t, err := u.spec.kind.open(u.spec, u.env); err != nil {
			host.Report(link.Status{Adapter: u.spec.name, State: link.Down, Err: err})
		} else {
			t.Run(ctx, host)
		}
	}
}
