package broker_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
)

// TestMeetGivesExactlyOneChannel has either side come late, on one or two links that come and go.
func TestMeetGivesExactlyOneChannel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		devices := []*inproc.Device{inproc.NewDevice(t, "a"), inproc.NewDevice(t, "b")}
		rounds := testrig.Rounds[uint64](1000, 100)
		for seed := range rounds {
			random := rand.New(rand.NewPCG(seed, 0))
			ctx, stop := context.WithCancel(t.Context())
			var hands, programs sync.WaitGroup
			for i := range 1 + random.IntN(2) {
				own := rand.New(rand.NewPCG(seed, uint64(i+1)))
				hands.Go(func() { wobble(ctx, own, fmt.Sprint("nfc", i), devices) })
			}
			var firsts atomic.Int32
			for i, d := range devices {
				late := time.Duration(random.IntN(2)*random.IntN(3000)) * time.Millisecond
				programs.Go(func() {
					time.Sleep(late)
					ch, err := d.Broker.Meet(ctx, request{Name: "x", Timeout: time.Minute})
					if err == nil {
						if ch.First {
							firsts.Add(1)
						}
						conn := d.Serve(ch)
						_, err = conn.Write(testrig.Pattern(2*seed+uint64(i), 8))
						err = errors.Join(err, conn.CloseWrite(), testrig.Expect(conn, testrig.Pattern(2*seed+uint64(1-i), 8)), conn.AwaitFinish())
					}
					if err != nil {
						t.Errorf("seed %d: %v", seed, err)
					}
				})
			}
			programs.Wait()
			stop()
			if hands.Wait(); firsts.Load() != 1 || t.Failed() {
				t.Fatalf("seed %d: %d sides were first", seed, firsts.Load())
			}
			time.Sleep(time.Duration(random.IntN(2)) * time.Minute) // Every other time, no session is left waiting.
		}
		if key := status(devices[0]).Ended; len(key) > 0 && !strings.HasSuffix(key[len(key)-1].Key, fmt.Sprint("channel", rounds)) {
			t.Errorf("the last channel is %+v", key[len(key)-1])
		}
	})
}

func wobble(ctx context.Context, random *rand.Rand, adapter string, devices []*inproc.Device) {
	pause := func(most int) {
		(&backoff.Delay{Min: time.Duration(1+random.IntN(most)) * time.Millisecond, Max: time.Hour}).Sleep(ctx)
	}
	for ctx.Err() == nil {
		air, i := inproc.NewAir(), random.IntN(2)
		air.Info.Adapter, air.Delay = adapter, 10*time.Millisecond
		wait := inproc.Tap(air, devices[i], devices[1-i])
		pause(200)
		air.Cut()
		wait()
		pause(1000)
	}
}

func TestConnectThatWaitsOutlastsAStrangerAndALateService(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		early := new(node.Early)
		early.Add([]byte("once"), true)
		_, err := a.Broker.Connect(t.Context(), request{Name: "x", Wait: true, Timeout: 5500 * time.Millisecond})
		wantCode(t, err, fault.UnknownService)
		connected := testrig.Background(func() error {
			_, err := a.Broker.Connect(t.Context(), request{Name: "x", Paired: true, Wait: true, Early: early})
			return err
		})
		time.Sleep(time.Minute)
		trustPeer(t, a, b.ID, "")
		time.Sleep(time.Minute)
		l, err := b.Broker.Listen(t.Context(), request{Name: "x", Paired: true})
		must(t, err)
		time.Sleep(time.Minute)
		trustPeer(t, b, a.ID, "")
		ch, err := l.Accept(t.Context())
		must(t, errors.Join(err, connected()))
		must(t, testrig.Expect(b.Serve(ch), []byte("once")))
	})
}

func TestEitherSideShowsThatItWantsToPair(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		for asking, asked := range map[*inproc.Device]*inproc.Device{a: b, b: a} {
			gaveUp := testrig.Background(func() error {
				_, err := asking.Broker.Pair(t.Context(), request{Timeout: time.Minute}, agree)
				return err
			})
			time.Sleep(time.Second)
			before := status(asked).Peers[0].WantsToPair
			wantCode(t, gaveUp(), fault.Timeout)
			if time.Sleep(time.Second); !before || status(asked).Peers[0].WantsToPair {
				t.Errorf("it showed %v, and now %+v", before, status(asked).Peers)
			}
		}
	})
}
