//go:build linux

package socket_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/socket"
	"github.com/nfcsecd/nfcsecd/socket/sockettest"
)

func TestOnlyACleanEndReadsAsEndOfFile(t *testing.T) {
	touchingOnBoth(t, func(t *testing.T, a, b socket.Client) {
		for name, c := range map[string]struct {
			end  func(*socket.Conn) error
			want error
			why  string
		}{
			"close":  {(*socket.Conn).Close, io.EOF, ""},
			"abort":  {(*socket.Conn).Abort, syscall.ECONNRESET, "the channel broke"},
			"refuse": {(*socket.Conn).Refuse, syscall.ECONNRESET, "refused"},
		} {
			ours, theirs, err := testrig.Open(t.Context(), a, b, name)
			must(t, err)
			must(t, c.end(theirs))
			_, err = ours.Read(make([]byte, 1))
			if !errors.Is(err, c.want) || !strings.Contains(err.Error(), c.why) {
				t.Errorf("after %s, the peer read %v", name, err)
			}
			_ = ours.Abort()
		}
	})
}

func TestEarlyBytesReachAListenerAndWaitConfirmsThem(t *testing.T) {
	touchingOnBoth(t, func(t *testing.T, a, b socket.Client) {
		l, err := b.Listen(t.Context(), "echo")
		must(t, err)
		defer l.Close()
		conn, err := a.ConnectWith(t.Context(), "echo", socket.Early{Data: []byte("hello"), Last: true})
		must(t, err)
		served, err := l.AcceptConn()
		must(t, err)
		request, err := io.ReadAll(served)
		must(t, err)
		_, err = served.Write(request)
		must(t, errors.Join(err, served.CloseWrite()))
		reply, err := io.ReadAll(conn)
		must(t, errors.Join(err, conn.Wait(), conn.Close(), served.Close()))
		if string(reply) != "hello" {
			t.Errorf("the reply is %q", reply)
		}
	})
}

func TestAChannelOutlastsLifts(t *testing.T) {
	onBoth(t, func(t *testing.T, p pair) {
		const piece, pieces = 60_000, 8
		data := testrig.Pattern(2, piece*pieces)
		p.Touch()
		writer, reader, err := testrig.Open(t.Context(), p.A, p.B, "x")
		must(t, err)
		var writing errgroup.Group
		writing.Go(func() error {
			_, err := writer.Write(data)
			return errors.Join(err, writer.Close())
		})
		got := make([]byte, len(data))
		for i := range pieces {
			_, err := io.ReadFull(reader, got[i*piece:][:piece])
			must(t, err)
			p.Part()
			p.Touch()
		}
		must(t, errors.Join(testrig.Expect(reader, nil), reader.Close(), writing.Wait()))
		if !bytes.Equal(got, data) {
			t.Error("other bytes arrived")
		}
	})
}

func TestPairingAndSecrets(t *testing.T) {
	touchingOnBoth(t, func(t *testing.T, a, b socket.Client) {
		var digits [2]string
		var secrets [2][]byte
		var sides errgroup.Group
		for i, client := range []socket.Client{a, b} {
			sides.Go(func() error {
				_, err := client.Pair(t.Context(), socket.Terms{}, func(_ context.Context, _ socket.Peer, shown string) (bool, error) {
					digits[i] = shown
					return true, nil
				})
				if err != nil {
					return err
				}
				client.Paired = true
				secrets[i], _, err = client.Secret(t.Context(), "key")
				return err
			})
		}
		must(t, sides.Wait())
		if len(digits[0]) < 6 || digits[0] != digits[1] || len(secrets[0]) != 32 || !bytes.Equal(secrets[0], secrets[1]) {
			t.Errorf("the digits are %q, and the secrets have %d and %d bytes or differ", digits, len(secrets[0]), len(secrets[1]))
		}
	})
}

func peerOf(t *testing.T, a, b socket.Client, name string) socket.Peer {
	ours, theirs, err := testrig.Open(t.Context(), a, b, name)
	must(t, err)
	defer func() { must(t, errors.Join(ours.Close(), theirs.Close())) }()
	return ours.Peer()
}

func TestPeerSaysWhereItsTrustComesFrom(t *testing.T) {
	onBoth(t, func(t *testing.T, p pair) {
		fleetKey := testrig.NewOwner(1)
		idA, errA := p.A.ID(t.Context())
		idB, errB := p.B.ID(t.Context())
		must(t, errors.Join(errA, errB))
		ofA, ofB := fleetKey.Sign(idA, "a", allow.All, 0), fleetKey.Sign(idB, "b", "listed", time.Hour)
		must(t, errors.Join(p.A.JoinFleet(t.Context(), ofA.String(), false), p.B.JoinFleet(t.Context(), ofB.String(), false)))
		p.Touch()
		owner := ofA.FleetKey().String()
		if b := peerOf(t, p.A, p.B, "any"); b.Owner != owner || !b.Expires.Equal(ofB.Expires()) {
			t.Errorf("a member is %+v", b)
		}
		if a := peerOf(t, p.B, p.A, "listed"); a.Owner != owner || !a.Expires.IsZero() {
			t.Errorf("a member for ever is %+v", a)
		}
		outside, served, err := testrig.Open(t.Context(), p.B, p.A, "unlisted")
		must(t, errors.Join(err, outside.Close(), served.Close()))
		if b := served.Peer(); b.Paired || b.Owner != "" || !b.Expires.IsZero() {
			t.Errorf("a member outside its list is %+v", b)
		}
		_, err = p.A.Trust(t.Context(), idB, socket.Terms{})
		must(t, err)
		if b := peerOf(t, p.A, p.B, "paired"); !b.Paired || b.Owner != "" || !b.Expires.IsZero() {
			t.Errorf("a paired peer is %+v", b)
		}
	})
}

func TestTheKitPutsItsDevicesInAFleet(t *testing.T) {
	p := sockettest.NewPair(t)
	p.Touch()
	before := time.Now().Truncate(time.Second)
	owner := p.JoinFleet(time.Hour)
	b := peerOf(t, p.A.WithPeer("b"), p.B.WithPeer("a"), "x")
	if !b.Paired || b.Label != "b" || b.Owner != owner || b.Expires.Before(before.Add(time.Hour)) || b.Expires.After(time.Now().Add(time.Hour)) {
		t.Errorf("in the fleet of %s, the peer is %+v", owner, b)
	}
}
