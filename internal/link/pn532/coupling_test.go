package pn532

import (
	"testing"

	"github.com/nfcsecd/nfcsecd/dep"
)

// A request and its reply fit in the handshake's two exchanges, and the user may lift the device right after.
func TestALiftAfterTheHandshakeKeepsTheRate(t *testing.T) {
	for answers, want := range []dep.Rate{dep.Rate212F, dep.Rate212F, dep.Rate424F} {
		var trial rateTrial
		var limit rateLimit
		trial.start(dep.Rate424F)
		for _, result := range append(make([]error, answers), dep.ErrTimeout, dep.ErrTimeout, dep.ErrTimeout) {
			_ = trial.note(result)
		}
		if _ = limit.afterLink(trial, dep.Rate424F); limit.fastest() != want {
			t.Errorf("after %d answers, the next link has the rate %v", answers, limit.fastest())
		}
	}
}
