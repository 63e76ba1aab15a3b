package stack_test

import (
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

// A cost is that of one tap with a request and its reply.
type cost struct {
	trips       float64
	there, back int // bytes from the initiator and to it, until the link is quiet
}

// measureTap makes a tap with no session waiting.
func measureTap(t *testing.T, client, server, initiator, target *inproc.Device) (c cost) {
	synctest.Wait()
	initiator.Restart()
	target.Restart()
	j, air := askFor(request[:64], request[64:128]), inproc.NewAir()
	asked, served := testrig.Background(func() error { return j.client(t, client) }), testrig.Background(func() error { return j.server(t, server) })
	var there, back atomic.Int64
	air.PerByte, air.Delay, air.Filter = 0, trip, func(pdu []byte, fromInitiator bool) [][]byte {
		map[bool]*atomic.Int64{true: &there, false: &back}[fromInitiator].Add(int64(len(pdu)))
		return [][]byte{pdu}
	}
	synctest.Wait()
	start, wait := time.Now(), inproc.Tap(air, initiator, target)
	defer func() { air.Cut(); wait() }()
	if err := errors.Join(asked(), served()); err != nil {
		t.Fatal(err)
	}
	c.trips = float64(time.Since(start)) / float64(trip)
	time.Sleep(5 * trip)
	c.there, c.back = int(there.Load()), int(back.Load())
	return c
}

func TestTripsAndBytesInAFleet(t *testing.T) {
	revocations := owner.RevokeMany(0, 1000)
	eachTap(t, []string{firstTap}, func(t *testing.T, client, server, initiator, target *inproc.Device, _ func(func())) {
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		measure := func(what string) cost {
			c := measureTap(t, client, server, initiator, target)
			t.Logf("%s: %.1f trips, %d bytes from the initiator and %d back", what, c.trips, c.there, c.back)
			return c
		}
		for _, d := range []*inproc.Device{client, server} {
			d.Settings.RequirePaired = true
		}
		must(errors.Join(client.Paired.Add(server.ID, trust.Terms{}), server.Paired.Add(client.ID, trust.Terms{})))
		pairedFirst, paired := measure("paired, first tap"), measure("paired")
		unpairBoth(t, client, server)
		client.Join(owner.Sign(client.ID, "client", "job", 0))
		server.Join(owner.Sign(server.ID, "server", allow.None, 0))
		first, later := measure("first meeting"), measure("later tap")
		for _, d := range []*inproc.Device{client, server} {
			_, err := d.Fleets.Revoke(d.Fleets.Joined()[0].Key, revocations)
			must(errors.Join(err, d.Fleets.Save()))
		}
		withRevocations := measure("with 1,000 revocations")
		if first.trips > pairedFirst.trips+2 {
			t.Error("a first meeting takes over 2 more trips")
		}
		for _, c := range []cost{later, withRevocations} {
			if c.trips > paired.trips || c.there > paired.there+32 || c.back > paired.back+32 {
				t.Errorf("%+v is too much more than %+v", c, paired)
			}
		}
	})
}
