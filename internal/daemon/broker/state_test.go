package broker_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

func TestResetForgetsAllAndEndsEveryChannel(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		pair(t, a, b, request{})
		a.Join(owner.Sign(a.ID, "a", allow.All, 0))
		client, _ := open(t, b, a, request{Name: "x"}, request{Name: "x"})
		id, err := a.Broker.Reset(t.Context(), root)
		if must(t, err); id == a.ID || status(a).ID != id || testrig.Expect(client, nil) == nil {
			t.Errorf("the new ID is %s", id)
		}
		for range 2 {
			wantCode(t, visit(t, b, a, request{Name: "x"}), fault.NotPaired)
			wantCode(t, visit(t, a, b, request{Name: "x"}), fault.NotPaired)
			a.Restart()
		}
		if files, _ := os.ReadDir(a.StateDir); a.ID != id || len(files) != 1 {
			t.Errorf("after a restart the ID is %s, and the files are %v", a.ID, files)
		}
	})
}

func TestClonesAreReportedAndOwnAdaptersAreNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		one, two, laptop := inproc.NewDevice(t, "one"), inproc.NewDevice(t, "two"), inproc.NewDevice(t, "laptop")
		identity, err := os.ReadFile(filepath.Join(one.StateDir, "identity.json"))
		must(t, errors.Join(err, os.WriteFile(filepath.Join(two.StateDir, "identity.json"), identity, 0o600)))
		two.Restart()
		for other, problems := range map[*inproc.Device]int{one: 0, two: 1} {
			part := tap(one, other)
			if time.Sleep(time.Second); len(status(one).Problems) != problems || len(status(other).Problems) != problems {
				t.Errorf("the problems are %q, want %d", status(one).Problems, problems)
			}
			if other == two {
				if _, err := one.Broker.Pair(t.Context(), request{}, agree); err == nil || !strings.Contains(err.Error(), "clone") {
					t.Errorf("pairing gave %v", err)
				}
			}
			part()
		}
		for _, c := range []struct {
			board          *inproc.Device
			label, knownAs string
		}{{one, "shed", ""}, {two, "porch", "shed"}} {
			part := tap(laptop, c.board)
			if got := pair(t, laptop, c.board, request{Label: c.label}); got.KnownAs != c.knownAs {
				t.Errorf("%s was known as %q", c.label, got.KnownAs)
			}
			part()
		}
	})
}

func TestAnEditIsTakenInOrReportedAndNeverOverwritten(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		edit := func(name, content string) {
			must(t, os.WriteFile(filepath.Join(a.StateDir, name), []byte(content), 0o600))
		}
		edit("peers.json", fmt.Sprintf(`{"version":1,"peers":[{"id":%q,"label":"by hand"}]}`, b.ID))
		trustPeer(t, a, strings.Repeat("1", 64), "other")
		must(t, try(t, b, a, request{Name: "x"}))

		a.Join(owner.Sign(a.ID, "a", allow.All, 0))
		names := []string{"peers.json", "fleet.cert", "fleet.json", "identity.json", "ports.json"}
		for _, name := range names {
			edit(name, "{half")
		}
		theirs := testrig.Background(func() error { _, err := b.Broker.Pair(t.Context(), request{Timeout: time.Minute}, agree); return err })
		_, pairErr := a.Broker.Pair(t.Context(), request{}, agree)
		_, unpairErr := a.Broker.Unpair(t.Context(), root, "other")
		for _, err := range []error{pairErr, unpairErr, a.Revoke(owner.RevokeMany(0, 1)[0]), a.Lines.SetLine("tty", link.Line{MaxBaud: 1})} {
			if err == nil || !strings.Contains(err.Error(), "was changed while the daemon ran") {
				t.Errorf("a change gave %v", err)
			}
		}
		if theirs() == nil || len(b.Paired.List()) > 0 {
			t.Error("the peer stored a pairing that this side could not")
		}
		for _, name := range names {
			if now, _ := os.ReadFile(filepath.Join(a.StateDir, name)); string(now) != "{half" || !strings.Contains(fmt.Sprint(status(a).Problems), name) {
				t.Errorf("%s holds %q, and the problems are %q", name, now, status(a).Problems)
			}
		}
		must(t, try(t, b, a, request{Name: "x"})) // What was last read still holds.
	})
}
