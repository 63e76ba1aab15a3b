package wifi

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
		{[]plan.Security{plan.Unsupported}, "secret", "neither open"}, {nil, "", "does not see"},
	} {
		if got := fmt.Sprintln(choose(c.seen, plan.Settings{Network: []byte("x"), Password: c.password})); !strings.Contains(got, c.want) {
			t.Errorf("%v gave %q, want %q", c.seen, got, c.want)
		}
	}
}
