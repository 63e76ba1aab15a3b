package stack_test

import (
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// tapUntilStored makes a tap in which no program asks for anything. It returns the trips and the
// bytes, both ways together, until the learner has stored so many revocations, and the bytes until
// the link is quiet.
func tapUntilStored(t *testing.T, initiator, target, learner *inproc.Device, count int) (trips, bytes, allBytes int) {
	initiator.Restart()
	target.Restart()
	var crossed atomic.Int64
	air := inproc.NewAir()
	air.PerByte, air.Delay = 0, trip
	air.Filter = func(pdu []byte, _ bool) [][]byte {
		crossed.Add(int64(len(pdu)))
		return [][]byte{pdu}
	}
	wait := inproc.Tap(air, initiator, target)
	defer func() { air.Cut(); wait() }()
	key := learner.Fleets.Joined()[0].Key
	const handshake = 4
	for stored := 0; trips < handshake || stored < count; trips++ {
		if trips == 100 {
			t.Fatalf("%d of %d revocations have been stored", stored, count)
		}
		synctest.Wait()
		bytes = int(crossed.Load())
		time.Sleep(trip)
		synctest.Wait()
		saved, _ := learner.Fleets.SavedRevocations(key)
		stored = len(saved.List())
	}
	time.Sleep(8 * trip)
	return trips, bytes, int(crossed.Load())
}

func TestTripsAndBytesForNewRevocations(t *testing.T) {
	for _, initiatorKnows := range []bool{true, false} {
		t.Run(fmt.Sprint("from the initiator ", initiatorKnows), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, b := inproc.NewDevice(t, "a"), inproc.NewDevice(t, "b")
				teller, learner := a, b
				if !initiatorKnows {
					teller, learner = b, a
				}
				count := 0
				revoke := func(n int, on ...*inproc.Device) {
					time.Sleep(time.Hour)
					list := owner.RevokeMany(count, n)
					count += n
					for _, d := range on {
						_, err := d.Fleets.Revoke(d.Fleets.Joined()[0].Key, list)
						if err := errors.Join(err, d.Fleets.Save()); err != nil {
							t.Fatal(err)
						}
					}
				}
				a.Join(owner.Sign(a.ID, "a", allow.None, 0))
				b.Join(owner.Sign(b.ID, "b", allow.None, 0))
				revoke(999, a, b)
				revoke(1, teller)
				tapUntilStored(t, a, b, learner, count) // the first meeting
				usualTrips, usualBytes, usualAll := tapUntilStored(t, a, b, learner, count)
				for _, c := range []struct{ fresh, trips, bytes int }{{1, 2, 400}, {20, 100, 6000}} {
					revoke(c.fresh, teller)
					trips, bytes, all := tapUntilStored(t, a, b, learner, count)
					t.Logf("%d new: stored after %d more trips and %d more bytes; %d more until the link is quiet", c.fresh, trips-usualTrips, bytes-usualBytes, all-usualAll)
					if trips-usualTrips > c.trips || bytes-usualBytes > c.bytes {
						t.Errorf("that is over %d trips or %d bytes", c.trips, c.bytes)
					}
				}
			})
		})
	}
}

// crowdedLaptop returns a device that has met so many members, has paired as many other devices,
// and has a pair key with each.
func crowdedLaptop(b *testing.B, count int) *inproc.Device {
	laptop := inproc.NewDevice(b, "laptop")
	own := owner.Sign(laptop.ID, "laptop", allow.All, 0)
	laptop.Join(own)
	var members []*cert.Certificate
	for i := range count {
		members = append(members, owner.Sign(fmt.Sprintf("a%063x", i), fmt.Sprint("board", i), allow.None, 0))
		paired := fmt.Sprintf("b%063x", i)
		if err := laptop.Paired.Add(paired, trust.Terms{Label: fmt.Sprint("sensor", i)}); err != nil {
			b.Fatal(err)
		}
		laptop.PairKeys.Put(paired, hybrid.Key{}, true)
		laptop.PairKeys.Put(members[i].ID(), hybrid.Key{}, true)
	}
	laptop.Fleets.Change(own.FleetKey(), func(f *trust.Fleet, clock trust.Clock) *trust.Fleet {
		for _, c := range members {
			f, _ = f.WithShown(c, c.ID(), clock) // Each is of this fleet.
		}
		return f
	})
	return laptop
}

func processorTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // It cannot fail with these arguments.
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkTapInALargeFleet reports the processor time of both devices for a tap in which a laptop
// asks for a board by its name, and the ratio between a large and a small fleet.
func BenchmarkTapInALargeFleet(b *testing.B) {
	tapper := func(count int) func() time.Duration {
		laptop, board := crowdedLaptop(b, count), inproc.NewDevice(b, "board")
		board.Join(owner.Sign(board.ID, "door", allow.None, 0))
		return func() time.Duration {
			start := processorTime()
			served := testrig.Background(func() error {
				channel, err := board.Broker.Accept(b.Context(), broker.Request{Name: "job", Paired: true})
				if err == nil {
					socket := board.Serve(channel)
					err = errors.Join(socket.CloseWrite(), testrig.Expect(socket, nil), socket.Finish())
				}
				return err
			})
			air := inproc.NewAir()
			air.PerByte = 0
			wait := inproc.Tap(air, laptop, board)
			channel, err := laptop.Broker.Connect(b.Context(), broker.Request{Name: "job", Peer: "door"})
			if err != nil {
				b.Fatal(err)
			}
			socket := laptop.Serve(channel)
			if err := errors.Join(socket.CloseWrite(), socket.AwaitFinish(), socket.Finish(), served()); err != nil {
				b.Fatal(err)
			}
			air.Cut()
			wait()
			laptop.Leave()
			board.Leave()
			return processorTime() - start
		}
	}
	small, large := tapper(200), tapper(2000)
	smallFirst, largeFirst := small(), large()
	var smallTime, largeTime time.Duration
	for b.Loop() {
		smallTime += small()
		largeTime += large()
	}
	b.ReportMetric(smallTime.Seconds()*1000/float64(b.N), "ms/tap-200")
	b.ReportMetric(largeTime.Seconds()*1000/float64(b.N), "ms/tap-2000")
	b.ReportMetric(float64(largeTime)/float64(smallTime), "ratio")
	b.ReportMetric(smallFirst.Seconds()*1000, "ms/first-200")
	b.ReportMetric(largeFirst.Seconds()*1000, "ms/first-2000")
}
