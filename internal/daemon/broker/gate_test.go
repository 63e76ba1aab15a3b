package broker_test

import (
	"bytes"
	"encoding/base64"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

func forge(certificate []byte) []byte {
	return bytes.Replace(certificate, []byte("\x03log"), []byte("\x03ssh"), 1)
}

func TestAChangedCertificateGivesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		laptop, c := member(t, "laptop", "log", 0)
		board, _ := member(t, "board", allow.None, 0)
		copy(laptop.Fleets.Joined()[0].Own.Raw(), forge(c.Raw()))
		wantCode(t, visit(t, laptop, board, request{Name: "ssh"}), fault.NotPaired)
	})
}

func TestAChangedCertificateOnDiskIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		laptop, c := member(t, "laptop", "log", 0)
		board, _ := member(t, "board", allow.None, 0)
		must(t, visit(t, laptop, board, request{Name: "log"}))
		stored, err := os.ReadFile(filepath.Join(board.StateDir, "fleet.json"))
		must(t, err)
		encode, dir := base64.StdEncoding.EncodeToString, t.TempDir()
		edited := strings.ReplaceAll(string(stored), encode(c.Raw()), encode(forge(c.Raw())))
		must(t, os.WriteFile(filepath.Join(dir, "fleet.json"), []byte(edited), 0o600))
		if _, err := store.Load(dir); err == nil || !strings.Contains(err.Error(), "bad certificate") {
			t.Errorf("loading gave %v", err)
		}
	})
}

func TestAPeerCannotGiveItselfAMembersName(t *testing.T) {
	for name, joinsFirst := range map[string]bool{"paired in the fleet": true, "paired before joining": false} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				laptop, foreign := inproc.NewDevice(t, "laptop"), inproc.NewDevice(t, "board7")
				board, _ := member(t, "board7", allow.None, 0)
				c := owner.Sign(laptop.ID, "laptop", allow.All, 0)
				if joinsFirst {
					laptop.Join(c)
				}
				part := tap(laptop, foreign)
				pair(t, laptop, foreign, request{Allow: allow.None})
				part()
				laptop.Join(c)
				laptop.Restart()

				disk := request{Name: "disk", Peer: "board7"}
				wantCode(t, visit(t, laptop, foreign, disk), fault.Timeout)
				_, err := laptop.Broker.Resolve(t.Context(), root, "board7")
				if err == nil || !strings.Contains(err.Error(), `"board7.paired"`) {
					t.Errorf("resolving gave %v", err)
				}
				must(t, visit(t, laptop, foreign, request{Name: "disk", Peer: "board7.paired"}))
				must(t, visit(t, laptop, board, disk))
			})
		})
	}
}

func TestAUserCanConfirmTheNameThatAPeerGaveItself(t *testing.T) {
	touching(t, func(t *testing.T, laptop, sensor *inproc.Device) {
		laptop.Join(owner.Sign(laptop.ID, "laptop", allow.All, 0))
		pair(t, laptop, sensor, request{})
		_, err := laptop.Broker.SetLabel(t.Context(), root, "b.paired", "b")
		must(t, err)
		laptop.Restart()
		if found, err := laptop.Broker.Resolve(t.Context(), root, "b"); found.ID != sensor.ID {
			t.Errorf("got %+v, %v", found, err)
		}
	})
}

func TestALapsedMemberIsRefusedByNameWithTheReason(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		laptop, _ := member(t, "laptop", allow.All, 0)
		revoked, c := member(t, "door", allow.None, 0)
		expired, _ := member(t, "window", allow.None, day)
		door, window := request{Name: "ssh", Peer: "door"}, request{Name: "ssh", Peer: "window"}
		must(t, errors.Join(visit(t, laptop, revoked, door), visit(t, laptop, expired, window), laptop.Revoke(owner.Revoke(c))))
		time.Sleep(2 * day)
		wantRefusal(t, visit(t, laptop, revoked, door), `this device knows that the certificate of the peer, "door", is revoked`)
		wantRefusal(t, visit(t, laptop, expired, window), `"window", expired`)

		replacement, _ := member(t, "door", allow.None, 0)
		must(t, visit(t, laptop, replacement, door))
	})
}

// The peer's certificate changes while the two are apart, and both requests wait for it by name.
func TestARequestIsJudgedByTheCertificateThatComes(t *testing.T) {
	for name, change := range map[string]func(peer *inproc.Device){
		"renewed": func(peer *inproc.Device) {
			time.Sleep(2 * day)
			peer.Join(owner.Sign(peer.ID, "peer", allow.All, day))
		},
		"moved to the other fleet": func(peer *inproc.Device) { peer.Join(otherOwner.Sign(peer.ID, "peer", allow.All, 0)) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx := t.Context()
				d, _ := member(t, "d", allow.All, 0)
				must(t, d.Broker.JoinFleet(ctx, root, otherOwner.Sign(d.ID, "d", allow.All, 0).String(), true))
				peer, _ := member(t, "peer", allow.All, day)
				must(t, visit(t, d, peer, request{Name: "x"}))
				time.Sleep(time.Minute)

				accepted := testrig.Background(func() error { _, err := d.Broker.Accept(ctx, request{Name: "in", Peer: "peer"}); return err })
				connected := testrig.Background(func() error { _, err := d.Broker.Connect(ctx, request{Name: "out", Peer: "peer"}); return err })
				synctest.Wait()
				change(peer)
				trustPeer(t, d, strings.Repeat("1", 64), "") // Any change has the requests checked again.
				defer tap(peer, d)()
				_, acceptErr := peer.Broker.Accept(ctx, request{Name: "out", Timeout: time.Minute})
				_, connectErr := peer.Broker.Connect(ctx, request{Name: "in"})
				must(t, errors.Join(acceptErr, connectErr))
				must(t, errors.Join(accepted(), connected()))
			})
		})
	}
}

// The stream has been offered to the listener, and the peer loses its trust before the program takes it.
func TestTheGateIsAskedAgainWhenAProgramTakesAStream(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		trustPeer(t, b, a.ID, "a")
		l, err := b.Broker.Listen(t.Context(), request{Name: "door", Paired: true, Timeout: time.Second})
		must(t, err)
		defer l.Close()
		connected := testrig.Background(func() error { _, err := a.Broker.Connect(t.Context(), request{Name: "door"}); return err })
		time.Sleep(time.Second)
		_, err = b.Broker.Unpair(t.Context(), root, "a")
		must(t, err)
		_, err = l.Accept(t.Context())
		wantCode(t, err, fault.Timeout)
		wantCode(t, connected(), fault.NotPaired)
	})
}
