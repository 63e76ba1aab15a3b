package names

import (
	"strings"
	"testing"
)

func TestFormsOfOneName(t *testing.T) {
	for _, form := range []string{"Küche-1 a", "KÜCHE-1 A", "Ku\u0308che-1 a", " küche-1  a\r\n", `"Küche-1 a"`, "“Küche–1\u00a0a”", "\ufeffKüche-１ a\u200b", "'Küche-1 a'"} {
		if got := Fold(form); got != "küche-1 a" {
			t.Errorf("%+q folds to %+q", form, got)
		}
	}
	for form, want := range map[string]string{
		"AB12CD": "ab12cd", "ab:12:cd": "ab12cd", "ab12 cd\n": "ab12cd", "0xAB12-CD": "ab12cd", `"ab12cd"`: "ab12cd", "ab12cd…": "ab12cd",
		"": "", "0x": "", "--": "", "sensor": "", strings.Repeat("a", 65): "",
	} {
		if got := IDPrefix(form); got != want {
			t.Errorf("%+q gave the prefix %q", form, got)
		}
	}
}
