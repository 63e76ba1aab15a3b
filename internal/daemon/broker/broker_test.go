package broker_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

type request = broker.Request

var root access.Caller

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantCode(t *testing.T, err error, code fault.Code) {
	t.Helper()
	if err == nil || fault.From(err).Code != code {
		t.Errorf("got %v, want the code %s", err, code)
	}
}

// touching runs a test with two devices that are linked.
func touching(t *testing.T, test func(t *testing.T, a, b *inproc.Device), options ...func(*stack.Config, *stack.Settings)) {
	synctest.Test(t, func(t *testing.T) {
		a, b := inproc.NewDevice(t, "a", options...), inproc.NewDevice(t, "b", options...)
		inproc.Tap(inproc.NewAir(), a, b)
		time.Sleep(time.Second)
		test(t, a, b)
	})
}

// open makes a channel with the two requests, and returns the programs' sockets.
func open(t *testing.T, from, to *inproc.Device, connect, accept request) (client, server *inproc.End) {
	t.Helper()
	accepted := testrig.Background(func() error {
		ch, err := to.Broker.Accept(t.Context(), accept)
		if err == nil {
			server = to.Serve(ch)
		}
		return err
	})
	ch, err := from.Broker.Connect(t.Context(), connect)
	must(t, err)
	must(t, accepted())
	return from.Serve(ch), server
}

func status(d *inproc.Device) report.Status {
	s, _ := d.Broker.Status()
	return s
}

func TestChannelFinishesAndStaysListedForAWhile(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		client, server := open(t, a, b, request{Name: "x"}, request{Name: "x"})
		_, err := io.WriteString(client, "hello")
		must(t, errors.Join(err, client.CloseWrite(), testrig.Expect(server, []byte("hello")), server.Finish(), client.AwaitFinish()))
		synctest.Wait()
		if ended := status(a).Ended; len(ended) != 1 || ended[0].State != report.Finished || ended[0].Sent != 5 {
			t.Errorf("the ended channels are %+v", ended)
		}
		time.Sleep(11 * time.Second)
		if s := status(a); len(s.Ended)+len(s.Channels) > 0 {
			t.Errorf("the status is still %+v", s)
		}
	})
}

func TestIncomingChannelWaitsBrieflyForItsListener(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		_, err := a.Broker.Connect(t.Context(), request{Name: "nobody"})
		wantCode(t, err, fault.UnknownService)
		connected := testrig.Background(func() error { _, err := a.Broker.Connect(t.Context(), request{Name: "late"}); return err })
		time.Sleep(900 * time.Millisecond)
		_, err = b.Broker.Accept(t.Context(), request{Name: "late"})
		must(t, errors.Join(err, connected()))
	})
}

func TestNameHasOneHolder(t *testing.T) {
	touching(t, func(t *testing.T, a, _ *inproc.Device) {
		l, err := a.Broker.Listen(t.Context(), request{Name: "x"})
		must(t, err)
		_, err = a.Broker.Listen(t.Context(), request{Name: "x"})
		wantCode(t, err, fault.NameInUse)
		l.Close()
		_, err = a.Broker.Listen(t.Context(), request{Name: "x"})
		must(t, err)
	})
}

func TestPeerOptionChoosesThePeer(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		l, err := b.Broker.Listen(t.Context(), request{Name: "private", Peer: strings.Repeat("0", 64)})
		must(t, err)
		defer l.Close()
		_, err = a.Broker.Connect(t.Context(), request{Name: "private"})
		wantCode(t, err, fault.Refused)

		open(t, a, b, request{Name: "public", Peer: b.ID[:16]}, request{Name: "public"})
		if ours, theirs := status(a).Channels, status(b).Channels; ours[0].Peer != b.ID || theirs[0].Peer != a.ID {
			t.Errorf("the channels are %+v and %+v", ours, theirs)
		}
	})
}

// The link is lost while the peer's answers are on their way, and while the broker is busy with other
// changes. A request that took its own peer for the next device would open its channel a second time.
func TestRequestStaysWithItsOnlyPeerAcrossALift(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lifts, requests = 40, 30
		a, b := inproc.NewDevice(t, "a"), inproc.NewDevice(t, "b")
		part := tap(a, b)
		for range lifts {
			time.Sleep(time.Second)
			clients, servers := make([]*inproc.End, requests), make([]*inproc.End, requests)
			var connected, accepted sync.WaitGroup
			for i := range requests {
				connected.Go(func() {
					if ch, err := a.Broker.Connect(t.Context(), request{Name: fmt.Sprint("s", i)}); err == nil {
						clients[i] = a.Serve(ch)
					}
				})
				accepted.Go(func() {
					if ch, err := b.Broker.Accept(t.Context(), request{Name: fmt.Sprint("s", i)}); err == nil {
						servers[i] = b.Serve(ch)
					}
				})
			}
			accepted.Wait()
			var parted sync.WaitGroup
			for i := range 50 {
				if i == 10 {
					parted.Go(part)
				}
				l, err := a.Broker.Listen(t.Context(), request{Name: "other"})
				must(t, err)
				l.Close()
				runtime.Gosched()
			}
			parted.Wait()
			part = tap(a, b)
			connected.Wait()
			for i, client := range clients {
				if client == nil || servers[i] == nil {
					t.Fatalf("request %d lost its channel", i)
				}
				must(t, errors.Join(client.CloseWrite(), testrig.Expect(servers[i], nil), servers[i].Finish(), client.AwaitFinish()))
			}
		}
	})
}

func TestRequestMovesToTheNextDeviceThatTaps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, c, air := inproc.NewDevice(t, "a"), inproc.NewDevice(t, "b"), inproc.NewDevice(t, "c"), inproc.NewAir()
		parted := inproc.Tap(air, a, b)
		var with node.Partner
		var ours []byte
		agreed := testrig.Background(func() (err error) { ours, with, err = a.Broker.Secret(t.Context(), request{Name: "k"}); return err })
		time.Sleep(time.Second)
		air.Cut()
		parted()
		inproc.Tap(inproc.NewAir(), a, c)
		theirs, _, err := c.Broker.Secret(t.Context(), request{Name: "k", Timeout: 5 * time.Second})
		must(t, errors.Join(err, agreed()))
		if with.ID != c.ID || !bytes.Equal(ours, theirs) {
			t.Errorf("agreed %x and %x with %+v", ours, theirs, with)
		}
	})
}

func TestOnlyItsOwnerClosesAChannel(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		client, server := open(t, a, b, request{Name: "x"}, request{Name: "x"})
		key := status(a).Channels[0].Key
		wantCode(t, a.Broker.CloseChannel(access.Caller{UID: 61001}, key, false), fault.Denied)
		must(t, a.Broker.CloseChannel(root, key, false))
		for _, end := range []*inproc.End{client, server} {
			if err := testrig.Expect(end, nil); !errors.Is(err, syscall.ECONNRESET) {
				t.Errorf("a program read %v", err)
			}
		}
	})
}

func TestRequestsNeedTheirRight(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		ctx, user := t.Context(), access.Caller{UID: 61001}
		_, connect := a.Broker.Connect(ctx, request{Caller: user, Name: "x"})
		_, trust := a.Broker.Trust(ctx, user, b.ID, "", "")
		_, monitor := a.Broker.Monitor(ctx, user)
		_, allowed := a.Broker.SetAllowed(ctx, user, b.ID, allow.None)
		_, revoke := a.Broker.Revoke(ctx, user, "")
		_, reset := a.Broker.Reset(ctx, user)
		_, fleets := a.Broker.Fleets(ctx, user)
		for _, err := range []error{allowed, revoke, reset, fleets, a.Broker.JoinFleet(ctx, user, "", false), a.Broker.LeaveFleets(ctx, user)} {
			wantCode(t, err, fault.Denied)
		}
		for _, err := range []error{connect, trust, monitor, a.Broker.SetPowered(ctx, user, inproc.Adapter, false), a.Broker.SetRole(ctx, user, inproc.Adapter, "target")} {
			wantCode(t, err, fault.Denied)
		}
	})
}

func TestPlainModeHasOneChannelAndNoPairing(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		_, err := a.Broker.Connect(t.Context(), request{Name: "notes"})
		wantCode(t, err, fault.UnknownService)
		_, err = a.Broker.Pair(t.Context(), request{}, func(context.Context, node.Partner, string) (bool, error) { return true, nil })
		wantCode(t, err, fault.Failed)

		client, server := open(t, a, b, request{Name: "plain"}, request{Name: "plain"})
		data := testrig.Pattern(1, 280_000) // more than waits for a reader
		for part := range slices.Chunk(data, 1000) {
			_, err := client.Write(part)
			must(t, err)
			time.Sleep(110 * time.Millisecond) // Nothing else paces a plain stream.
		}
		must(t, testrig.Expect(io.LimitReader(server, int64(len(data))), data))
	}, func(c *stack.Config, _ *stack.Settings) { c.Plain = true })
}
