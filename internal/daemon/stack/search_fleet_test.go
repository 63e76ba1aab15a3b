package stack_test

import (
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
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

// awaitNews outlasts restarts, since the news must arrive whatever happens.
func awaitNews(s *side) error {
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

func carryRenewal(s *side) error {
	renewal := owner.SignAt(s.other.ID, "renewed", "private", time.Now().Add(time.Millisecond), 0)
	_, err := s.Broker.Carry(s.program, access.Caller{}, renewal.String())
	return err
}

func checkRenewal(w *world) []string {
	return checkEach(w, func(s, _ *side) map[string]bool {
		fleet := s.Fleets.Joined()[0]
		return map[string]bool{
			"has not adopted its renewal": s == w.b && fleet.Own.Name() != "renewed",
			"still carries the renewal":   fleet.Carried(w.b.ID) != nil,
		}
	})
}
