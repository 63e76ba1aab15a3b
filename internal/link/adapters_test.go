package link

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
)

func TestSameProblemIsLoggedOnce(t *testing.T) {
	var log strings.Builder
	a := NewAdapters(slog.New(slog.NewTextHandler(&log, nil)), func() {})
	for _, state := range []State{Polling, Polling, Down, Down} {
		a.Report(Status{Adapter: "nfc0", State: state, Err: errors.New("not an NFC-SEC peer")})
		a.Report(Status{Adapter: "nfc0", State: Polling})
	}
	if strings.Count(log.String(), "\n") != 1 {
		t.Errorf("the log is:\n%s", &log)
	}
}

func TestLastErrorIsShownUntilItsCauseIsOver(t *testing.T) {
	a := NewAdapters(slog.New(slog.DiscardHandler), func() {})
	for i, step := range []struct {
		state State
		err   error
		want  string
	}{{Down, errors.New("first"), "first"}, {Polling, nil, "first"}, {Polling, ErrLost, "first"}, {Blocked, errors.New("rfkill"), "rfkill"}, {Polling, nil, ""}} {
		a.Report(Status{Adapter: "nfc0", State: step.state, Err: step.err})
		if got := a.List()[0].Error; got != step.want {
			t.Errorf("step %d shows %q", i, got)
		}
	}
}

func TestOverrideOutlastsANewDefault(t *testing.T) {
	a := NewAdapters(nil, func() {})
	_, changed := a.Settings("nfc0")
	a.Override("nfc0", func(s *AdapterSettings) { s.Role = Target })
	<-changed
	a.SetDefaultRole(Initiator)
	own, _ := a.Settings("nfc0")
	if other, _ := a.Settings("nfc1"); own.Role != Target || other.Role != Initiator {
		t.Errorf("the settings are %+v and %+v", own, other)
	}
}

func TestEachTransportHasItsOwnRole(t *testing.T) {
	a := NewAdapters(slog.New(slog.DiscardHandler), func() {})
	a.SetDefaultRole(Auto)
	for name, rule := range map[string]RoleRule{"a": {}, "b": {Role: Target}, "c": {Role: Initiator, Fixed: true}} {
		a.With(rule).Report(Status{Adapter: name})
	}
	if list := a.List(); list[0].Role != "auto" || list[1].Role != "target" || list[2].Role != "initiator" {
		t.Errorf("the adapters are %+v", list)
	}
	if b, c := a.SetRole("b", "auto"), a.SetRole("c", "auto"); b != nil || c == nil || a.List()[1].Role != "auto" {
		t.Errorf("changing the roles gave %v and %v", b, c)
	}
}
