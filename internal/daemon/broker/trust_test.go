package broker_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

func trustPeer(t *testing.T, d *inproc.Device, id, label string) {
	t.Helper()
	_, err := d.Broker.Trust(t.Context(), root, id, label, "")
	must(t, err)
}

func agree(context.Context, node.Partner, string) (bool, error) { return true, nil }

// pair pairs two devices, and returns how the first has stored the second.
func pair(t *testing.T, a, b *inproc.Device, r request) node.Pairing {
	t.Helper()
	theirs := testrig.Background(func() error { _, err := b.Broker.Pair(t.Context(), request{}, agree); return err })
	peer, err := a.Broker.Pair(t.Context(), r, agree)
	must(t, errors.Join(err, theirs()))
	return peer
}

func TestWhatANameMeans(t *testing.T) {
	touching(t, func(t *testing.T, a, stranger *inproc.Device) {
		id := func(prefix string) string { return prefix + strings.Repeat("0", 64-len(prefix)) }
		trustPeer(t, a, id("01"), "db")
		trustPeer(t, a, id("db1"), "Door")
		trustPeer(t, a, id("db2"), "")
		trustPeer(t, a, id("02"), "db10")
		for name, want := range map[string]trust.Resolution{
			"db10":                     {}, // one's label, and the start of another's ID
			"db":                       {ID: id("01"), ViaPairing: true},
			"DB1":                      {ID: id("db1"), ViaPairing: true},
			" \"door\"\r\n":            {ID: id("db1"), ViaPairing: true},
			strings.ToUpper(id("db2")): {ID: id("db2")},
			stranger.ID[:16]:           {ID: stranger.ID},
			stranger.ID[:15]:           {},
			"b":                        {}, // what the stranger calls itself
			"d":                        {},
			"":                         {},
			"\u200b":                   {},
		} {
			if got, err := a.Broker.Resolve(t.Context(), root, name); got != want || (err == nil) != (want.ID != "") {
				t.Errorf("%+q gave %+v, %v", name, got, err)
			}
		}
	})
}

func TestLabelsAreTheUsers(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		other := strings.Repeat("0", 64)
		trustPeer(t, a, other, "B")
		if p := status(a).Peers[0]; p.Label != "b" || !p.Claimed {
			t.Errorf("the stranger is shown as %+v", p)
		}
		_, err := a.Broker.Pair(t.Context(), request{Label: "b"}, agree)
		wantCode(t, err, fault.NameInUse)
		for _, step := range []struct{ chosen, want string }{{"", "b-2"}, {"door", "door"}, {"", "door"}} {
			if got := pair(t, a, b, request{Label: step.chosen}); got.Label != step.want {
				t.Errorf("%+v stored %+v", step, got)
			}
			if p := status(a).Peers[0]; p.Label != step.want || p.Claimed {
				t.Errorf("%+v shows %+v", step, p)
			}
		}
		for label, code := range map[string]fault.Code{"DOOR": fault.NameInUse, b.ID: fault.BadRequest, " ": fault.BadRequest, "a\x1b": fault.BadRequest} {
			_, err := a.Broker.SetLabel(t.Context(), root, other, label)
			wantCode(t, err, code)
		}
	})
}

func TestStoredDuplicateLabelsOpenAndCanBeMended(t *testing.T) {
	d := inproc.NewDevice(t, "a")
	path, first, second := d.StateDir, strings.Repeat("1", 64), strings.Repeat("2", 64)
	stored := fmt.Sprintf(`{"version":1,"peers":[{"id":%q,"label":"pi"},{"id":%q,"label":"pi"}]}`, first, second)
	must(t, os.WriteFile(filepath.Join(path, "peers.json"), []byte(stored), 0o600))
	d.Restart()
	_, err := d.Broker.Resolve(t.Context(), root, "pi")
	wantCode(t, err, fault.UnknownPeer)
	trustPeer(t, d, strings.Repeat("3", 64), "another")
	_, err = d.Broker.SetLabel(t.Context(), root, "11", "kitchen")
	must(t, err)
	if got, err := d.Broker.Resolve(t.Context(), root, "pi"); got.ID != second {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestUnpairEndsWaitingRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, id, ctx := inproc.NewDevice(t, "a"), strings.Repeat("1", 64), t.Context()
		trustPeer(t, a, id, "sensor")
		var requests []func() error
		for i, r := range []request{{Peer: "sensor"}, {Peer: "111"}, {Peer: id, Paired: true}} {
			r.Name = fmt.Sprint("x", i)
			requests = append(requests,
				testrig.Background(func() error { _, err := a.Broker.Connect(ctx, r); return err }),
				testrig.Background(func() error { _, err := a.Broker.Accept(ctx, r); return err }),
				testrig.Background(func() error { _, _, err := a.Broker.Secret(ctx, r); return err }))
		}
		byID := testrig.Background(func() error {
			_, err := a.Broker.Connect(ctx, request{Name: "y", Peer: id, Timeout: time.Hour})
			return err
		})
		synctest.Wait()
		_, err := a.Broker.Unpair(ctx, root, "sensor")
		must(t, err)
		trustPeer(t, a, id, "sensor") // It does not bring them back.
		for _, result := range requests {
			wantCode(t, result(), fault.NotPaired)
		}
		wantCode(t, byID(), fault.Timeout)
	})
}

func TestStrangerLearnsNothingUntilTheUserPairs(t *testing.T) {
	touching(t, func(t *testing.T, stranger, b *inproc.Device) {
		stranger.Settings.RequirePaired = false
		stranger.Configure(stranger.Settings)
		l, err := b.Broker.Listen(t.Context(), request{Name: "held"})
		must(t, err)
		defer l.Close()
		for _, name := range []string{"held", "free"} {
			_, err := stranger.Broker.Connect(t.Context(), request{Name: name})
			wantCode(t, err, fault.NotPaired)
		}
		_, err = stranger.Broker.Pair(t.Context(), request{Timeout: time.Minute}, agree)
		wantCode(t, err, fault.Timeout)
		time.Sleep(time.Second) // The abandoned attempt is over on both sides.
		if p := status(stranger).Peers[0]; p.Label != "" {
			t.Errorf("the stranger knows %+v", p)
		}
		if got := pair(t, stranger, b, request{}); got.Label != "b" {
			t.Errorf("pairing stored %+v", got)
		}
	}, func(_ *stack.Config, s *stack.Settings) { s.RequirePaired = true })
}

func TestStrangerCannotUseUpAUsersChannels(t *testing.T) {
	touching(t, func(t *testing.T, stranger, b *inproc.Device) {
		const limit = 224
		for range limit {
			open(t, stranger, b, request{Name: "x"}, request{Name: "x"})
		}
		friend := inproc.NewDevice(t, "friend")
		trustPeer(t, b, friend.ID, "")
		inproc.Tap(inproc.NewAir(), friend, b)
		open(t, friend, b, request{Name: "x"}, request{Name: "x"})
	})
}
