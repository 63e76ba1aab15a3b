package exchange

import (
	"context"
	"crypto/sha256"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// pairing starts an honest user who says yes. The channel gives the code, if
// one was shown, and the function the outcome.
func pairing(t *testing.T, st *session.Stream) (<-chan string, func() error) {
	codes, done := make(chan string, 1), make(chan error, 1)
	go func() {
		_, err := pairingOn(st).ByDigits(t.Context(), func(_ context.Context, code string) (bool, error) { codes <- code; return true, nil })
		done <- err
	}()
	return codes, func() error { return <-done }
}

func TestRelayThatPairsWithBothShowsTwoCodes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var codes []string
		var shown []<-chan string
		opener, toOpener, toFollower, follower := relayed(t)
		for _, st := range []*session.Stream{opener, toOpener, toFollower, follower} {
			code, result := pairing(t, st)
			shown = append(shown, code)
			defer func() { must(t, result()) }()
		}
		for _, code := range shown {
			codes = append(codes, <-code)
		}
		if len(codes[0]) != 6 || codes[0] != codes[1] || codes[2] != codes[3] || codes[0] == codes[3] {
			t.Errorf("the codes are %q", codes)
		}
	})
}

// The relay waits until it knows both victims' nonces, and finds the one that
// would make the codes equal. By then it has had to commit.
func TestRelayCannotChooseItsNonceLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opener, toOpener, toFollower, follower := relayed(t)
		openerCodes, _ := pairing(t, opener)
		followerCodes, result := pairing(t, follower)

		_, err := writeThenRead(toOpener, nil, sha256.Size)
		must(t, err)
		synctest.Wait()
		if _, written := opener.Counts(); written != sha256.Size {
			t.Fatal("the opener gave its nonce away before it had the other")
		}
		_, err = writeThenRead(toOpener, newNonce(), nonceLen)
		must(t, err)
		goal, binding, nonce := <-openerCodes, pairingOn(toFollower).binding(), newNonce()
		theirs, err := writeThenRead(toFollower, session.MAC(nonce, "commit", binding), nonceLen)
		must(t, err)
		// Three digits keep the search short. The check is the same for six.
		for nonce = newNonce(); pairingCode(binding, nonce, theirs)[:3] != goal[:3]; {
			nonce = newNonce()
		}
		_, err = toFollower.Write(nonce)
		must(t, err)
		if err := result(); !errors.Is(err, errBadReveal) || len(followerCodes) > 0 {
			t.Errorf("the follower ended with %v, and showed %d codes", err, len(followerCodes))
		}
	})
}
