// Package exchange has the dialogues between two daemons: pairing by digits or by a setup
// code, agreeing a secret, and those of a fleet. Each runs on one stream of a session.
package exchange

import (
	"cmp"
	"context"
	"io"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// The answers in an exchange.
const yes, no, cannotStore = 'y', 'n', 'x'

// run runs a dialogue on st. If it succeeds, run waits until the peer has every byte. If it
// fails or ctx ends, st is reset.
func run(ctx context.Context, st *session.Stream, exchange func() error) error {
	return resetOnFailure(ctx, st, func() error {
		if err := exchange(); err != nil {
			return err
		}
		st.CloseWrite()
		// The exchange has succeeded even if the FIN is never acknowledged.
		if st.Flush(ctx) == nil {
			st.CloseRead()
		}
		return nil
	})
}

// resetOnFailure runs steps, and resets st if they fail or if ctx ends meanwhile.
func resetOnFailure(ctx context.Context, st *session.Stream, steps func() error) error {
	defer context.AfterFunc(ctx, func() { st.Reset(session.Aborted) })()
	err := steps()
	if err == nil {
		return nil
	}
	st.Reset(session.Aborted)
	return cmp.Or(context.Cause(ctx), err)
}

// writeThenRead writes out, then reads n bytes.
func writeThenRead(st *session.Stream, out []byte, n int) ([]byte, error) {
	if len(out) > 0 {
		if _, err := st.Write(out); err != nil {
			return nil, err
		}
	}
	in := make([]byte, n)
	if _, err := io.ReadFull(st, in); err != nil {
		return nil, exchangeBroken(err)
	}
	return in, nil
}

func exchangeBroken(cause error) error {
	broken := fault.Wrap("the exchange with the peer broke off", cause)
	broken.Cause += "; try again on both sides"
	return broken
}
