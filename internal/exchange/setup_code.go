package exchange

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// ErrPeerDidNotStore reports a pairing that holds on this side only.
var ErrPeerDidNotStore = errors.New("the peer proved the code and is stored here, but could not store this device; see its error, and pair again")

// A WrongCodeError reports a peer that has another setup code, or a device in the middle.
type WrongCodeError struct {
	Proof [sha256.Size]byte // the same for the same wrong code in one session
}

func (*WrongCodeError) Error() string {
	return "it has another setup code, or another device is in between"
}

// HasSetupCodes reports whether the peer can pair by a setup code.
func HasSetupCodes(s *session.Session) bool { return s.Speaks(versionWithSetupCodes) }

// PairByCode makes one attempt at pairing with the caller at the other end of st, and
// finishes st. Once the peer has proved the key it calls proved, and once the peer has
// had time to say its label it calls store.
func PairByCode(ctx context.Context, st *session.Stream, key []byte, proved func(), store func() error) error {
	var verdict error
	var stored bool
	err := run(ctx, st, func() error {
		theirs, err := writeThenRead(st, proof(st, key, st.Local()), sha256.Size)
		if err != nil {
			return err
		}
		if !hmac.Equal(theirs, proof(st, key, !st.Local())) {
			verdict = &WrongCodeError{[sha256.Size]byte(theirs)}
			return nil
		}
		proved()
		if _, err := writeThenRead(st, []byte{yes}, 1); err != nil {
			return err
		}
		verdict = store()
		if stored = verdict == nil; !stored {
			_, _ = st.Write([]byte{no}) // The verdict stands, whether or not the peer hears it.
			return nil
		}
		// Wait, so that whatever this side's user does next finds the peer paired too.
		answer, err := writeThenRead(st, []byte{yes}, 1)
		if err == nil && answer[0] != yes {
			verdict = ErrPeerDidNotStore
		}
		return err
	})
	if stored || verdict != nil {
		return verdict
	}
	return err
}

// proof is good only in this session, and only from the side that opened the stream or
// only from the other. So it can be neither passed on to another device nor sent back.
func proof(st *session.Stream, key []byte, fromOpener bool) []byte {
	side := []byte{0}
	if fromOpener {
		side[0] = 1
	}
	return session.MAC(key, "setup code", side, st.Session().Binding())
}
