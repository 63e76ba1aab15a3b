package network

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/godbus/dbus/v5"
	"golang.org/x/text/unicode/norm"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

// searches is how often a network is looked for by name before it counts as not there.
const searches = 3

// A sighting is what the board has seen of one network's name.
type sighting struct {
	kinds  []plan.Security // of the access points that have the name
	hidden bool            // they answered only to that name
	others []plan.Network
}

func (m *Manager) find(ctx context.Context, radio device, name []byte) (seen sighting, _ error) {
	for try := 0; len(seen.kinds) == 0 && try <= searches; try++ {
		options := properties{}
		seen.hidden = try > 0
		if seen.hidden {
			options["ssids"] = dbus.MakeVariant([][]byte{name})
		}
		list, err := m.scan(ctx, radio, options)
		if err != nil {
			return sighting{}, err
		}
		for _, n := range list {
			if bytes.Equal(n.Name, name) {
				seen.kinds = append(seen.kinds, n.Security)
			} else {
				seen.others = append(seen.others, n)
			}
		}
	}
	return seen, nil
}

// choose returns the kind to join. It is never a weaker one than the settings are meant for, since
// anyone could have set that one up.
func (seen sighting) choose(s plan.Settings) (plan.Security, error) {
	fail := func(code plan.Code, format string) (plan.Security, error) {
		return "", plan.Fail(code, fmt.Sprintf(format, s.Network))
	}
	shared := slices.IndexFunc(seen.kinds, func(k plan.Security) bool { return k == plan.WPA2 || k == plan.WPA3 })
	hasLogins := slices.Contains(seen.kinds, plan.EAP)
	switch {
	case len(seen.kinds) == 0:
		return "", notSeen(s.Network, seen.others)
	case s.Identity != "" && !hasLogins:
		return fail(plan.BadSettings, "the network %q has no login for each user, although an identity was given; if it is the right one, leave the identity out")
	case (s.Identity != "" || shared >= 0) && s.Password == "":
		return fail(plan.NoPassword, "the network %q needs a password; give it")
	case s.Identity != "":
		return plan.EAP, nil
	case shared >= 0:
		return seen.kinds[shared], nil
	case hasLogins:
		return fail(plan.NoIdentity, "the network %q has a login for each user; give --identity, --ca-file and --server-name")
	case !slices.Contains(seen.kinds, plan.Open):
		return fail(plan.BadSettings, "the network %q has a kind of security that cannot be set up, such as WEP; use another")
	case s.Password != "":
		return fail(plan.BadSettings, "the network %q is open, although a password was given; if it is the right one, leave the password out")
	}
	return plan.Open, nil
}

// notSeen only names the nearest network. That one may be anybody's, so it is sent no password.
func notSeen(name []byte, others []plan.Network) error {
	const checkRange = "check its name, the country, and that the board is in range and has that band"
	message := fmt.Sprintf("the board does not see the network %q", name)
	if len(others) == 0 {
		return plan.Fail(plan.NotSeen, message+", or any other; "+checkRange)
	}
	distance := func(n plan.Network) int { return levenshtein.ComputeDistance(asTyped(name), asTyped(n.Name)) }
	nearest := slices.MinFunc(others, func(a, b plan.Network) int { return cmp.Compare(distance(a), distance(b)) })
	if distance(nearest) > 0 {
		return plan.Fail(plan.NotSeen, fmt.Sprintf("%s, and the nearest name that it sees is %q; %s", message, nearest.Name, checkRange))
	}
	message += fmt.Sprintf(", but it sees %q", nearest.Name)
	if spelt := fmt.Sprintf("%+q", nearest.Name); !strings.Contains(message, spelt) {
		message += ", which is spelt " + spelt
	}
	return plan.Fail(plan.NotSeen, message+"; if that is the one, give its name exactly")
}

var straighten = strings.NewReplacer("‘", "'", "’", "'", "“", `"`, "”", `"`, "‐", "-", "–", "-", "—", "-")

// asTyped returns the same text for names that look alike.
func asTyped(name []byte) string {
	plain := straighten.Replace(norm.NFKC.String(string(name)))
	return strings.ToLower(strings.TrimSpace(plain))
}
