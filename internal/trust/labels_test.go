package trust

import (
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

func TestSuggestedLabelNamesNoOtherDevice(t *testing.T) {
	long := strings.Repeat("x", names.MaxLabel)
	known := Known{Pairings: NewPairings([]Pairing{
		{ID: "db01", Label: "Pi"}, {ID: "02", Label: "pi-2"}, {ID: "03", Label: long}, {ID: "cafe04"}, {ID: "05", Label: "shed.paired"},
	})}
	for suggestion, want := range map[string]string{
		"door": "door", "PI ": "PI-3", long: long[9:] + "-2", "db": "peer-db", "cafe": "cafe", "shed": "shed-2",
		"0123456789abcdef": "peer-0123456789abcdef", " \"\" ": "",
	} {
		if got := known.freeLabel("cafe04", suggestion); got != want {
			t.Errorf("%q became %q, want %q", suggestion, got, want)
		}
	}
}

func FuzzFreeLabel(f *testing.F) {
	f.Add("pi", "PI")
	f.Fuzz(func(t *testing.T, existing, suggestion string) {
		known := Known{Pairings: NewPairings([]Pairing{{ID: "aa", Label: existing}})}
		if label := known.freeLabel("bb", suggestion); label != "" {
			if err := known.CheckLabel("bb", label); err != nil {
				t.Errorf("%+q became %+q: %v", suggestion, label, err)
			}
		}
	})
}
