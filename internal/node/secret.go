package node

import (
	"context"

	"github.com/nfcsecd/nfcsecd/internal/node/journal"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

// secretPrefix starts the name of a secret's stream.
const secretPrefix = "secret/"

// Secret waits until a program on the peer has asked for the same name, and returns
// a fresh secret that only the two programs get. The caller should wipe the secret.
func (n *Node) Secret(ctx context.Context, asked Request) (secret []byte, with Partner, err error) {
	r, err := n.begin(asked, trust.Share, new(Early))
	if err != nil {
		return nil, with, err
	}
	name, agree := secretPrefix+r.Name, r.agreeSecret
	if n.config.Plain { // The peer cannot be told a name, so only one program can wait.
		name, agree = secretPrefix, r.agreePlainSecret
	}
	release, err := n.names.reserve(name, r)
	if err != nil {
		r.end()
		return nil, with, err
	}
	defer release()
	err = r.withPeer(ctx, func(ctx context.Context, c session.Carrier) (err error) {
		secret, with, err = agree(ctx, c)
		return err
	})
	if err != nil {
		r.end()
		return nil, with, err
	}
	n.Journal.Main.Record("secret agreed", with.ID, journal.Service(r.Name), r.Account.Field())
	n.secretsOwed.Add(1)
	go r.endOnceDelivered()
	return secret, with, nil
}

// agreeSecret is one attempt.
func (r *request) agreeSecret(ctx context.Context, c session.Carrier) ([]byte, Partner, error) {
	agreement := r.node.secrets.Request(ctx, c)
	defer agreement.Close()
	l, err := r.findPartner(ctx, c, secretPrefix+r.Name)
	if err != nil {
		return nil, Partner{}, err
	}
	if l.stream.Carrier() != c {
		agreement = r.node.secrets.Request(ctx, l.stream.Carrier())
		defer agreement.Close()
	}
	var with Partner
	secret, err := agreement.Agree(ctx, l.stream)
	if err == nil {
		r.node.mu.Lock()
		with, err = r.node.gate.handOver(l)
		r.node.mu.Unlock()
	}
	if err == nil {
		return secret, with, nil
	}
	clear(secret)
	if withdrawn(l.stream, err) {
		return nil, Partner{}, errWithdrawn
	}
	return nil, Partner{}, noRetry{l.explain(err)}
}

// endOnceDelivered keeps a request's leases until the peer has their last frames. If the peer is
// unpaired before that, the frames are not sent again.
func (r *request) endOnceDelivered() {
	defer r.node.secretsOwed.Add(-1)
	defer r.end()
	for _, l := range r.leases { // Only the request itself changes the map.
		_ = l.stream.Flush(context.Background()) // It returns when the session ends, at the latest.
	}
}

// OwesSecret reports whether a program here has a secret whose last frames the peer may lack.
func (n *Node) OwesSecret() bool { return n.secretsOwed.Load() > 0 }
