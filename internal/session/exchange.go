package session

import (
	"cmp"
	"context"
	"fmt"
	"io"
)

// The answers in an exchange.
const yes, no = 'y', 'n'

// runExchange runs a dialogue between the two daemons on st. If it succeeds,
// runExchange waits until the peer has every byte. If it fails or ctx ends, st is reset.
func (st *Stream) runExchange(ctx context.Context, exchange func() error) error {
	return st.resetOnFailure(ctx, func() error {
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
func (st *Stream) resetOnFailure(ctx context.Context, steps func() error) error {
	defer context.AfterFunc(ctx, func() { st.Reset(Aborted) })()
	err := steps()
	if err == nil {
		return nil
	}
	st.Reset(Aborted)
	return cmp.Or(context.Cause(ctx), err)
}

// writeThenRead writes out, then reads n bytes.
func (st *Stream) writeThenRead(out []byte, n int) ([]byte, error) {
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
	return fmt.Errorf("the exchange with the peer broke off: %w; try again on both sides", cause)
}
