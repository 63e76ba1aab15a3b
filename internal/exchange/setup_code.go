package exchange

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// A WrongCodeError reports a peer that has another setup code, or a device in the middle.
type WrongCodeError struct {
	Proof [sha256.Size]byte // the same for the same wrong code in one session
}

func (*WrongCodeError) Error() string {
	return "it has another setup code, or another device is in between"
}

// ByCode proves the key to the peer, and finishes the stream. Once the peer has proved it too,
// ByCode calls proved, and then gives the peer time to say its label.
func (p Pairing) ByCode(ctx context.Context, key []byte, proved func()) error {
	var verdict error
	st := p.Stream
	err := run(ctx, st, func() error {
		theirs, err := writeThenRead(st, p.proof(key, st.Local()), sha256.Size)
		if err != nil {
			return err
		}
		if !hmac.Equal(theirs, p.proof(key, !st.Local())) {
			verdict = &WrongCodeError{[sha256.Size]byte(theirs)}
			return nil
		}
		proved()
		if verdict = p.Check(); verdict != nil {
			if !p.isRecent() { // An older peer would take any byte for a yes.
				return verdict
			}
			_, err := st.Write([]byte{cannotStore})
			return err
		}
		answer, err := writeThenRead(st, []byte{yes}, 1)
		if err == nil && answer[0] != yes {
			verdict = ErrPeerCannotStore
		} else if err == nil {
			verdict = p.storeAndConfirm()
		}
		return err
	})
	return cmp.Or(verdict, err)
}

// proof is good only in this session, and only from the side that opened the stream or
// only from the other. So it can be neither passed on to another device nor sent back.
func (p Pairing) proof(key []byte, fromOpener bool) []byte {
	side := []byte{0}
	if fromOpener {
		side[0] = 1
	}
	return session.MAC(key, "setup code", side, p.binding())
}
