package session

import (
	"context"
	"crypto/sha256"
	"errors"
	"testing"
	"testing/synctest"
)

// pairing starts an honest user who says yes. The channel gives the code, if
// one was shown, and the function the outcome.
func pairing(t *testing.T, st *Stream) (<-chan string, func() error) {
	codes, done := make(chan string, 1), make(chan error, 1)
	go func() {
		done <- st.Pair(t.Context(), func(_ context.Context, code string) (bool, error) { codes <- code; return true, nil })
	}()
	return codes, func() error { return <-done }
}

// relayed puts a relay between an opener and a follower, and returns the four ends.
func relayed(t *testing.T) (opener, toOpener, toFollower, follower *Stream) {
	a, b, left, right := newDevice(t), newDevice(t), newDevice(t), newDevice(t)
	tap(t, newAir(249, 10_000), a, left)
	tap(t, newAir(249, 10_000), right, b)
	opener, toOpener = open(t, <-a.sessions, left)
	toFollower, follower = open(t, <-right.sessions, b)
	return opener, toOpener, toFollower, follower
}

func TestRelayThatPairsWithBothShowsTwoCodes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var codes []string
		var shown []<-chan string
		opener, toOpener, toFollower, follower := relayed(t)
		for _, st := range []*Stream{opener, toOpener, toFollower, follower} {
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

		_, err := toOpener.writeThenRead(nil, sha256.Size)
		must(t, err)
		synctest.Wait()
		if _, written := opener.Counts(); written != sha256.Size {
			t.Fatal("the opener gave its nonce away before it had the other")
		}
		_, err = toOpener.writeThenRead(random(nonceLen), nonceLen)
		must(t, err)
		goal, binding, nonce := <-openerCodes, toFollower.session.binding, random(nonceLen)
		theirs, err := toFollower.writeThenRead(labelledMAC(nonce, "commit", binding), nonceLen)
		must(t, err)
		// Three digits keep the search short. The check is the same for six.
		for nonce = random(nonceLen); pairingCode(binding, nonce, theirs)[:3] != goal[:3]; {
			nonce = random(nonceLen)
		}
		_, err = toFollower.Write(nonce)
		must(t, err)
		if err := result(); !errors.Is(err, errBadReveal) || len(followerCodes) > 0 {
			t.Errorf("the follower ended with %v, and showed %d codes", err, len(followerCodes))
		}
	})
}
