package link

import (
	"errors"
	"fmt"
	"strings"
)

// A Role says which end of a link an adapter may be.
type Role string

// The roles.
const (
	Auto      Role = "auto"
	Initiator Role = "initiator"
	Target    Role = "target"
	Card      Role = "card" // a target for card readers alone
)

// ParseRole checks a role that a user typed.
func ParseRole(s string) (Role, error) {
	if r := Role(strings.ToLower(s)); r == Auto || r == Initiator || r == Target || r == Card {
		return r, nil
	}
	return "", fmt.Errorf("unknown role %q; use auto, initiator, target or card", s)
}

// A RoleRule is what a transport's settings say of its adapters' role.
type RoleRule struct {
	Role  Role // empty means the daemon's default
	Fixed bool // the role cannot change while the daemon runs

	CanBeCard bool
}

// Check refuses a role that the transport does not have.
func (r RoleRule) Check(role Role) error {
	if role == Card && !r.CanBeCard {
		return errors.New("only a PN532 board has the role card; give it to that transport alone, as in pn532:DEVICE,role=card")
	}
	return nil
}

// With returns the registry for one transport, whose adapters follow the rule.
func (a *Adapters) With(rule RoleRule) Registry { return ruledRegistry{a, rule} }

type ruledRegistry struct {
	*Adapters
	rule RoleRule
}

func (r ruledRegistry) adopt(adapter string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rules[adapter] = r.rule
}

func (r ruledRegistry) Report(s Status) {
	r.adopt(s.Adapter)
	r.Adapters.Report(s)
}

func (r ruledRegistry) Settings(adapter string) (AdapterSettings, <-chan struct{}) {
	r.adopt(adapter)
	return r.Adapters.Settings(adapter)
}

// SetRole changes an adapter's role until the daemon restarts.
func (a *Adapters) SetRole(adapter, name string) error {
	role, err := ParseRole(name)
	if err != nil {
		return err
	}
	a.mu.Lock()
	rule := a.rules[adapter]
	a.mu.Unlock()
	if rule.Fixed && role != rule.Role {
		return fmt.Errorf("the transport of %s cannot change its role; restart the daemon with another", adapter)
	}
	if err := rule.Check(role); err != nil {
		return err
	}
	a.Override(adapter, func(s *AdapterSettings) { s.Role = role })
	return nil
}
