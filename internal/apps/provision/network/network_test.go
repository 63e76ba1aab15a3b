package network

import (
	"fmt"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

func TestAPasswordIsNeverDroppedForAnOpenNetwork(t *testing.T) {
	for _, c := range []struct {
		seen     []plan.Security
		password plan.Password
		want     string
	}{
		{[]plan.Security{plan.Open, plan.WPA3}, "secret", "WPA3"}, {[]plan.Security{plan.Open}, "secret", "is open, although"},
		{[]plan.Security{plan.Open, plan.WPA2}, "", "needs a password"}, {[]plan.Security{plan.Open}, "", "open <nil>"},
		{[]plan.Security{plan.Unsupported}, "secret", "such as WEP"}, {[]plan.Security{plan.Open, plan.EAP}, "secret", "give --identity"}, {nil, "", "does not see"},
	} {
		if got := fmt.Sprintln(sighting{kinds: c.seen}.choose(plan.Settings{Network: []byte("x"), Password: c.password})); !strings.Contains(got, c.want) {
			t.Errorf("%v gave %q, want %q", c.seen, got, c.want)
		}
	}
}

func TestALoginIsNeverSentToANetworkOfAnotherKind(t *testing.T) {
	s := plan.Settings{Network: []byte("x"), Password: "secret", Enterprise: plan.Enterprise{Identity: "robin"}}
	if kind, err := (sighting{kinds: []plan.Security{plan.Open, plan.WPA2, plan.EAP}}).choose(s); kind != plan.EAP {
		t.Errorf("got %q, %v", kind, err)
	}
	if kind, err := (sighting{kinds: []plan.Security{plan.Open, plan.WPA2}}).choose(s); err == nil {
		t.Errorf("got %q", kind)
	}
}

func TestTheNearestNameIsShown(t *testing.T) {
	var others []plan.Network
	for _, name := range []string{"Home", "Robin’s phone", "Cafe\u0301", "Lab ", "\x1b[2J"} {
		others = append(others, plan.Network{Name: []byte(name)})
	}
	for typed, want := range map[string]string{
		"Robin's phone": `but it sees "Robin’s phone", which is spelt "Robin\u2019s phone"`, "HOME": `but it sees "Home";`,
		"Café": `spelt "Cafe\u0301"`, "Lab": `but it sees "Lab "`, "Hoem": `the nearest name that it sees is "Home"`, "[2J": `"\x1b[2J"`,
	} {
		if err := notSeen([]byte(typed), others); !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %s", typed, err, want)
		}
	}
}
