package integration

import (
	"flag"
	"strings"
	"testing"
)

var everyRule = flag.Bool("every-rule", false, "take each of a board's rules out, and not only the first")

func TestSearchOfOwnersFindsAMissingRule(t *testing.T) {
	rules := []struct{ name, file, rule, replacement string }{
		{"revoked", "rights.go", "case a.revoked:\n\t\treturn rights{}", "case false:\n\t\treturn rights{}"},
		{"owner", "rights.go", "case a.isOwner && hasProvision:", "case false:"},
		{"label", "rights.go", "case a.byLabel:", "case false:"},
		{"owner holds", "rights.go", "!a.boardHasOwner || a.ownerRevoked", "true"},
		{"owner revoked", "rights.go", " || a.ownerRevoked", ""},
		{"installer", "rights.go", "return rights{network: true}", "return rights{network: true, logins: true}"},
		{"no label", "owner.go", " || state.NoLabel", ""},
		{"stays in fleet", "reset.go", "byCertificate || s.NoLabel", "s.NoLabel"},
	}
	if !*everyRule {
		rules = rules[:1]
	}
	const pkg = "internal/apps/provision/board"
	for _, r := range rules {
		t.Run(r.name, func(t *testing.T) {
			t.Parallel()
			out, err := testWithout(t, pkg, "TestSearchOfOwners", pkg+"/"+r.file, r.rule, r.replacement)
			if err == nil || !strings.Contains(string(out), "against the table") {
				t.Errorf("the search found nothing (%v):\n%.2000s", err, out)
			}
		})
	}
}
