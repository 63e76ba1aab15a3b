package exchange

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

const nonceLen = 16

// Ways in which a pairing fails.
var (
	ErrDeclined     = fault.New(fault.Refused, "the pairing was declined on this side; nothing was stored")
	ErrPeerDeclined = fault.New(fault.Refused, "the pairing was declined on the other device; nothing was stored")

	errBadReveal = errors.New("the peer changed its pairing nonce, as a device in the middle would; do not trust it")
)

// A Confirm shows the user a code and reports whether the other device shows it too.
type Confirm func(ctx context.Context, code string) (bool, error)

// ByDigits asks the user, and finishes the stream. The peer is stored only if both users say
// yes. An older peer does not say whether it has stored this side, so then confirmed is false.
func (p Pairing) ByDigits(ctx context.Context, confirm Confirm) (confirmed bool, _ error) {
	var verdict error
	err := run(ctx, p.Stream, func() error {
		code, err := agreeCode(p.Stream, p.binding())
		if err == nil {
			verdict, err = p.compare(ctx, code, confirm)
		}
		switch {
		case err != nil || verdict != nil:
		case p.isRecent():
			verdict = p.storeAndConfirm()
		default:
			verdict = p.Store()
		}
		return err
	})
	return p.isRecent(), cmp.Or(verdict, err)
}

// agreeCode returns the six digits. The opener commits to its nonce before it sees
// the other's, so neither side can choose the code, and a device in the middle has
// one chance in a million.
func agreeCode(st *session.Stream, binding []byte) (string, error) {
	ours := newNonce()
	commit := func(nonce []byte) []byte { return session.MAC(nonce, "commit", binding) }
	if st.Local() {
		theirs, err := writeThenRead(st, commit(ours), nonceLen)
		if err == nil {
			_, err = st.Write(ours)
		}
		return pairingCode(binding, ours, theirs), err
	}
	commitment, err := writeThenRead(st, nil, sha256.Size)
	if err != nil {
		return "", err
	}
	theirs, err := writeThenRead(st, ours, nonceLen)
	if err == nil && !hmac.Equal(commit(theirs), commitment) {
		err = errBadReveal
	}
	return pairingCode(binding, theirs, ours), err
}

func newNonce() []byte {
	nonce := make([]byte, nonceLen)
	rand.Read(nonce)
	return nonce
}

func pairingCode(binding, openers, others []byte) string {
	return fmt.Sprintf("%06d", binary.BigEndian.Uint64(session.MAC(binding, "code", openers, others))%1_000_000)
}

// compare asks the user while it waits for the peer's answer, so that a no on
// either side ends the other's question.
func (p Pairing) compare(ctx context.Context, code string, confirm Confirm) (verdict, err error) {
	st := p.Stream
	asking, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	theirs := make(chan error, 1)
	go func() {
		answer, err := writeThenRead(st, nil, 1)
		if err == nil && answer[0] == cannotStore {
			err = ErrPeerCannotStore
		} else if err == nil && answer[0] != yes {
			err = ErrPeerDeclined
		}
		if theirs <- err; err != nil {
			stop(err)
		}
	}()
	defer context.AfterFunc(st.Writable(), func() {
		if st.BrokenAndDrained() { // Otherwise the peer's answer is still unread, and gives the better reason.
			stop(exchangeBroken(context.Cause(st.Writable())))
		}
	})()
	agreed, err := confirm(asking, code)
	switch {
	case asking.Err() != nil:
		return nil, context.Cause(asking)
	case err != nil:
		return nil, err
	case !agreed:
		_, _ = st.Write([]byte{no}) // If the peer has gone, it has stored nothing either.
		return ErrDeclined, nil
	}
	if err := p.Check(); err != nil {
		_, _ = st.Write([]byte{cannotStore}) // An older peer takes it for a no.
		return err, nil
	}
	if _, err := st.Write([]byte{yes}); err != nil {
		stop(exchangeBroken(err))
	}
	if err := <-theirs; err != nil {
		return nil, err
	}
	return nil, nil
}
