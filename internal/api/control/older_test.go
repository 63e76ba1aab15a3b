package control

import (
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
)

func TestOnlyAnOlderDaemonsRefusalMakesARetrySafe(t *testing.T) {
	withBytes, withEnd := request, request
	withBytes.Early = "open"
	withEnd.EarlyIsAll = true
	for reply, inDoubt := range map[string]bool{
		"ERR timeout no peer answered":                 true,
		"ERR failed the link was lost":                 true,
		"ERR cancelled the daemon is stopping":         true,
		"ERR unknown-service nothing listens":          false,
		"ERR not-paired the peer is not paired":        false,
		"ERR limit too many channels":                  false,
		`ERR timeout {"cause":"today's daemon knows"}`: false,
	} {
		for _, r := range []line.Request{request, withBytes, withEnd} {
			_, err := try(t.Context(), daemon(t, reply+"\n", nil), r, nil)
			if err == nil || fault.MayHaveArrived(err) != (inDoubt && r.ActsEarly()) {
				t.Errorf("%+v and %q gave %v", r, reply, err)
			}
		}
	}
}
