package broker

import (
	"cmp"
	"context"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

var (
	errPlainName = fault.New(fault.UnknownService, "this daemon runs with --plain, which has one channel; use the name plain")
	errPlainPair = fault.New(fault.Failed, "there is no pairing with --plain; use nfcsec trust with the peer's ID")
)

// plainMode is for peers without a session layer. Each secure channel is then one
// stream, which goes to the first program that connects or accepts.
type plainMode struct{ *Broker }

func (plainMode) connectHoldsName() bool { return true }
func (plainMode) checkPairing() error    { return errPlainPair }

func (plainMode) checkName(service string) error {
	if service != session.PlainName {
		return errPlainName
	}
	return nil
}

// secretName is the same for every secret, since the peer cannot be told a name.
func (plainMode) secretName(string) string { return secretPrefix }

func (plainMode) agreeSecret(ctx context.Context, _ Request, c session.Carrier) ([]byte, session.Carrier, error) {
	secret, err := exchange.PlainSecret(ctx, c.(*session.Plain))
	return secret, c, err
}

// incoming keeps a stream for a moment after it has broken, so that a program that
// is already waiting still gets what had arrived.
func (m plainMode) incoming(st *session.Stream) { m.park(st, nameGrace) }

func (m plainMode) accept(ctx context.Context, l *Listener) (*Channel, error) {
	return m.connect(ctx, l.request)
}

func (m plainMode) connect(ctx context.Context, r Request) (*Channel, error) {
	ctx, cancel := m.withTimeout(ctx, r)
	defer cancel()
	st, err := m.awaitStream(ctx, r)
	if err != nil {
		return nil, err
	}
	c, err := m.newChannel(r, st.Carrier(), func() (*session.Stream, error) { return st, nil })
	if err != nil {
		st.Reset(session.TooMany)
	}
	return c, err
}

func (m plainMode) awaitStream(ctx context.Context, r Request) (*session.Stream, error) {
	var st *session.Stream
	var refusal error
	err := m.await(ctx, func() bool {
		st = m.unpark(func(st *session.Stream) bool {
			if !r.wants(st.Carrier().Peer()) || st.BrokenAndDrained() {
				return false
			}
			refusal = m.checkTrust(r, st.Carrier())
			return refusal == nil
		})
		return st != nil || refusal != nil && !r.Wait
	})
	return st, cmp.Or(err, refusal)
}
