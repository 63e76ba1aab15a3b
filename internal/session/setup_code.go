package session

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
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
func (s *Session) HasSetupCodes() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.version >= versionWithSetupCodes
}

// PairByCode makes one attempt at pairing with the caller at the other end of st, and
// finishes st. Once the peer has proved the key it calls proved, and once the peer has
// had time to say its label it calls store.
func (st *Stream) PairByCode(ctx context.Context, key []byte, proved func(), store func() error) error {
	var verdict error
	var stored bool
	err := st.runExchange(ctx, func() error {
		theirs, err := st.writeThenRead(st.proof(key, st.id.local()), sha256.Size)
		if err != nil {
			return err
		}
		if !hmac.Equal(theirs, st.proof(key, !st.id.local())) {
			verdict = &WrongCodeError{[sha256.Size]byte(theirs)}
			return nil
		}
		proved()
		if _, err := st.writeThenRead([]byte{yes}, 1); err != nil {
			return err
		}
		verdict = store()
		if stored = verdict == nil; !stored {
			_, _ = st.Write([]byte{no}) // The verdict stands, whether or not the peer hears it.
			return nil
		}
		// Wait, so that whatever this side's user does next finds the peer paired too.
		answer, err := st.writeThenRead([]byte{yes}, 1)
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
func (st *Stream) proof(key []byte, fromOpener bool) []byte {
	return labelledMAC(key, "setup code", []byte{bit(fromOpener)}, st.session.binding)
}
