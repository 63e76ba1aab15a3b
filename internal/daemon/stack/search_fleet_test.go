package stack_test

import (
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

var thirdDevice = owner.RevokeMany(0, 1)[0]

func outsideList(act action) action {
	return func(s *side) error {
		s.service = "forbidden"
		return act(s)
	}
}

func checkNothingArrived(w *world) []string {
	return checkEach(w, func(s, _ *side) map[string]bool {
		return map[string]bool{
			"got a channel to a service outside the list": s.socket != nil,
			"got bytes for a service outside the list":    len(s.received()) > 0,
			falseSuccess: s.err == nil,
		}
	})
}

func passRevocationOn(s *side) error { return s.Revoke(thirdDevice) }

// awaitRevocation outlasts restarts, since the revocation must arrive whatever happens.
func awaitRevocation(s *side) error {
	if s.other != nil {
		time.Sleep(s.world.patience)
	}
	return nil
}

func checkRevocation(w *world) []string {
	return checkEach(w, func(s, _ *side) map[string]bool {
		known := s.Fleets.Joined()[0].Revocations().List()
		return map[string]bool{"lacks the revocation": !slices.ContainsFunc(known, func(r cert.Revocation) bool { return r.ID == thirdDevice.ID })}
	})
}
