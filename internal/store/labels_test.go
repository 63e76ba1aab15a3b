package store

import (
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

func TestSuggestedLabelNamesNoOtherDevice(t *testing.T) {
	long := strings.Repeat("x", names.MaxLabel)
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
