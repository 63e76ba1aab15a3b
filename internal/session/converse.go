package session

import (
	"context"
	"fmt"
	"io"
)

// The answers in an exchange.
const yes, no = 'y', 'n'

// converse runs an exchange of the daemons' own on st. If it succeeds, converse
// waits until the peer has it all; otherwise, or when ctx ends, st is reset.
func (st *Stream) converse(ctx context.Context, exchange func() error) error {
	defer context.AfterFunc(ctx, func() { st.Reset(Aborted) })()
	err := exchange()
	if err == nil {
		st.CloseWrite()
		// The outcome stands whether or not the goodbye gets through.
		if st.Flush(ctx) == nil {
			st.CloseRead()
		}
		return nil
	}
	st.Reset(Aborted)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// trade writes out, then reads n bytes.
func (st *Stream) trade(out []byte, n int) ([]byte, error) {
	if len(out) > 0 {
		if _, err := st.Write(out); err != nil {
			return nil, err
		}
	}
	in := make([]byte, n)
	if _, err := io.ReadFull(st, in); err != nil {
		return nil, brokeOff(err)
	}
	return in, nil
}

func brokeOff(cause error) error {
	return fmt.Errorf("the exchange with the peer broke off: %w; try again on both sides", cause)
}
