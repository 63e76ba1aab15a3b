package broker

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/broker/access"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// A Request names a service, and says which peers will do.
type Request struct {
	Caller  access.Caller
	Name    string
	Paired  bool
	Peer    string // see resolve
	Adapter string
	Timeout time.Duration // zero means for as long as the client stays

	pairing bool
}

// prepare checks r and its caller's rights, and turns its Peer into a whole ID.
// The request counts against the caller until release. holds says whether the
// request takes the name on this device.
func (b *Broker) prepare(ctx context.Context, r *Request, holds bool) (release func(), err error) {
	if release, err = b.Rights.Take(r.Caller, access.Requests); err != nil {
		return nil, err
	}
	if r.pairing {
		err = b.Rights.Allow(ctx, r.Caller, access.Manage)
	} else {
		err = cmp.Or(b.Rights.Allow(ctx, r.Caller, access.Use), line.CheckName(r.Name))
	}
	if err == nil && holds {
		err = b.Rights.AllowName(r.Caller, r.Name)
	}
	if err == nil && r.Peer != "" {
		r.Peer, err = b.resolve(r.Peer)
	}
	if err != nil {
		release()
	}
	return release, err
}

// wants reports whether p is a peer that r asks for, paired or not.
func (r Request) wants(p session.Peer) bool {
	return (r.Peer == "" || r.Peer == p.ID) && (r.Adapter == "" || r.Adapter == p.Adapter)
}

// withTimeout applies r's timeout. The timeout's error includes the adapters' last errors.
func (b *Broker) withTimeout(ctx context.Context, r Request) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	if r.Timeout == 0 {
		return ctx, func() { cancel(nil) }
	}
	timer := time.AfterFunc(r.Timeout, func() {
		message := fmt.Sprintf("no peer answered within %v; hold the devices together, and see nfcsec status on both", r.Timeout)
		for _, a := range b.Adapters.List() {
			if a.Error != "" {
				message += fmt.Sprintf("; %s reports: %s", a.Name, a.Error)
			}
		}
		cancel(fault.New(fault.Timeout, message))
	})
	return ctx, func() { timer.Stop(); cancel(nil) }
}
