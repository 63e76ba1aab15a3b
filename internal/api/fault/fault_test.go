package fault

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

func TestEveryErrorGetsACode(t *testing.T) {
	for err, want := range map[error]Code{
		fmt.Errorf("wrapped: %w", New(Limit, "full")): Limit,
		fmt.Errorf("wrapped: %w", context.Canceled):   Cancelled,
		errors.New("anything"):                        Failed,
	} {
		if got := From(err); got.Code != want || got.Error() == "" {
			t.Errorf("%v gave %+v", err, got)
		}
	}
}

func TestAnOlderDaemonsWords(t *testing.T) {
	for message, want := range map[string]Error{
		"no peer answered; hold them together, and see nfcsec status; " + ArrivalWarning: {
			Cause: "no peer answered", Advice: "hold them together, and see nfcsec status", MayHaveArrived: true,
		},
		"the peer did not answer (it left), but may have got the first bytes; check there before you send them again": {
			Cause: "the peer did not answer (it left)", MayHaveArrived: true,
		},
		`"gw" names no known peer; see nfcsec peers`:    {Cause: `"gw" names no known peer`, Advice: "see nfcsec peers", MayYetMeet: true},
		`several IDs start with "ab"; give more digits`: {Cause: `several IDs start with "ab"; give more digits`},
	} {
		want.Code, want.fromWords = UnknownPeer, true
		if got := FromWords(UnknownPeer, message); *got != want {
			t.Errorf("%q gave %#v", message, got)
		}
	}
}

func TestAnOlderDaemonsStatus(t *testing.T) {
	s := report.Status{
		RequirePaired: true,
		Peers:         []report.Peer{{Paired: true}, {}},
		Ended:         []report.Channel{{Reason: "it is not paired; run nfcsec pair"}},
		Adapters:      []report.Adapter{{Error: "pcscd has refused access; it needs a rule"}, {Error: "pcscd is not running"}},
	}
	CompleteOlderStatus(&s)
	if !s.Peers[0].Admitted || s.Peers[1].Admitted || s.Ended[0].Advice != "run nfcsec pair" {
		t.Errorf("got %+v", s)
	}
	if s.Adapters[0].Problem != report.Denied || s.Adapters[1].Problem != report.NoPCSCD {
		t.Errorf("got %+v", s.Adapters)
	}
}
