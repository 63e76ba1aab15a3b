package broker

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

// A Request is a [node.Request] of a local user's. The fields that both have are described there.
type Request struct {
	Caller  access.Caller
	Name    string
	Paired  bool
	Peer    string
	Adapter string
	Wait    bool
	Timeout time.Duration
	Waiting func()
	Gone    func() bool

	Label string      // for Pair, the label that the user chose
	Allow allow.List  // for Pair, the list that the user chose
	Early *node.Early // for Connect; may be nil
}

// An account counts one request, and its channels, against its caller's quotas.
type account struct {
	caller  access.Caller
	quota   *access.Quota
	release func()
}

func (a account) Field() slog.Attr { return userOf(a.caller) }
func (a account) RequestEnded()    { a.release() }

func (a account) TakeChannel(withPairedPeer bool) (release func(), err error) {
	if withPairedPeer {
		return a.quota.Take(a.caller, access.PairedChannels)
	}
	return a.quota.Take(a.caller, access.UnpairedChannels)
}

func userOf(c access.Caller) slog.Attr { return slog.Uint64("uid", uint64(c.UID)) }

// charge counts a request against its caller, and returns it as the node takes it, unless check
// refuses. The count comes first, since check may wait for polkit.
func (b *Broker) charge(r Request, check func() error) (node.Request, error) {
	release, err := b.Rights.Take(r.Caller, access.Requests)
	if err != nil {
		return node.Request{}, err
	}
	if err := check(); err != nil {
		release()
		return node.Request{}, err
	}
	return node.Request{
		Account: account{r.Caller, &b.Rights.Quota, release},
		Name:    r.Name, Paired: r.Paired, Peer: r.Peer, Adapter: r.Adapter,
		Wait: r.Wait, Timeout: r.Timeout, Waiting: r.Waiting, Gone: r.Gone,
	}, nil
}

// admit is charge for a channel or a secret. holdsName says whether the request takes the name on this device.
func (b *Broker) admit(ctx context.Context, r Request, holdsName bool) (node.Request, error) {
	return b.charge(r, func() error {
		if err := b.Rights.Allow(ctx, r.Caller, access.Use); err != nil {
			return err
		}
		err := line.CheckName(r.Name)
		if err != nil || !holdsName {
			return err
		}
		return b.settings.Load().Reserved.Allow(r.Caller, r.Name)
	})
}

// Connect is that of the node.
func (b *Broker) Connect(ctx context.Context, r Request) (*Channel, error) {
	request, err := b.admit(ctx, r, b.config.Plain) // With --plain, a connect takes the one channel.
	if err != nil {
		return nil, err
	}
	return newChannel(b.node.Connect(ctx, request, cmp.Or(r.Early, new(node.Early))))
}

// Meet is that of the node.
func (b *Broker) Meet(ctx context.Context, r Request) (*Channel, error) {
	request, err := b.admit(ctx, r, true)
	if err != nil {
		return nil, err
	}
	return newChannel(b.node.Meet(ctx, request))
}

// Secret is that of the node.
func (b *Broker) Secret(ctx context.Context, r Request) ([]byte, node.Partner, error) {
	request, err := b.admit(ctx, r, true)
	if err != nil {
		return nil, node.Partner{}, err
	}
	return b.node.Secret(ctx, request)
}

// OwesSecret is that of the node.
func (b *Broker) OwesSecret() bool { return b.node.OwesSecret() }

// A Listener holds a service name.
type Listener struct{ *node.Listener }

// Listen is that of the node.
func (b *Broker) Listen(ctx context.Context, r Request) (*Listener, error) {
	request, err := b.admit(ctx, r, true)
	if err != nil {
		return nil, err
	}
	l, err := b.node.Listen(request)
	if err != nil {
		return nil, err
	}
	return &Listener{l}, nil
}

// Accept waits for a channel.
func (l *Listener) Accept(ctx context.Context) (*Channel, error) {
	return newChannel(l.Listener.Accept(ctx))
}

// Accept holds the request's name until one channel arrives.
func (b *Broker) Accept(ctx context.Context, r Request) (*Channel, error) {
	l, err := b.Listen(ctx, r)
	if err != nil {
		return nil, err
	}
	defer l.Close()
	return l.Accept(ctx)
}
