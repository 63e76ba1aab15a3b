package state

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

func TestSuggestedLabelNamesNoOtherDevice(t *testing.T) {
	long := strings.Repeat("x", MaxLabel)
	list := []Peer{{ID: "db01", Label: "Pi"}, {ID: "02", Label: "pi-2"}, {ID: "03", Label: long}, {ID: "cafe04"}}
	for suggestion, want := range map[string]string{
		"door": "door", "PI ": "PI-3", long: long[2:] + "-2", "db": "peer-db", "cafe": "cafe", "0123456789abcdef": "peer-0123456789abcdef", " \"\" ": "",
	} {
		if got := freeLabel(list, "cafe04", suggestion); got != want {
			t.Errorf("%q became %q, want %q", suggestion, got, want)
		}
	}
}

func FuzzFreeLabel(f *testing.F) {
	f.Add("pi", "PI")
	f.Fuzz(func(t *testing.T, existing, suggestion string) {
		list := []Peer{{ID: "aa", Label: existing}}
		if label := freeLabel(list, "bb", suggestion); label != "" {
			if err := checkLabel(list, "bb", label); err != nil {
				t.Errorf("%+q became %+q: %v", suggestion, label, err)
			}
		}
	})
}
