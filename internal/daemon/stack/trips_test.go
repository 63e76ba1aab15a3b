package stack_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/apps/call"
	"github.com/nfcsecd/nfcsecd/internal/apps/files"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
)

// trip is how long each PDU takes. Nothing else takes any time, but for the product's own timers.
const trip = 100 * time.Millisecond

// A job is what a client and a server do. Each half returns when its program could
// report success.
type job struct {
	client, server func(*testing.T, *inproc.Device) error
	trips          int
}

func connectWith(ctx context.Context, d *inproc.Device, data []byte, last bool) (*inproc.End, error) {
	early := new(node.Early)
	early.Add(data, last)
	ch, err := d.Broker.Connect(ctx, broker.Request{Name: "job", Early: early})
	if err != nil {
		return nil, err
	}
	return d.Serve(ch), nil
}

func acceptOne(ctx context.Context, d *inproc.Device) (*inproc.End, error) {
	ch, err := d.Broker.Accept(ctx, broker.Request{Name: "job"})
	if err != nil {
		return nil, err
	}
	return d.Serve(ch), nil
}

func requestAndReply() job { return askFor(request, reply) }

func askFor(request, reply []byte) job {
	return job{trips: 6,
		client: func(t *testing.T, d *inproc.Device) error {
			conn, err := connectWith(t.Context(), d, request, true)
			if err != nil {
				return err
			}
			defer func() { _ = conn.Finish() }()
			return testrig.Expect(conn, reply)
		},
		server: func(t *testing.T, d *inproc.Device) error {
			conn, err := acceptOne(t.Context(), d)
			if err != nil {
				return err
			}
			defer func() { _ = conn.Finish() }()
			if err = testrig.Expect(conn, request); err == nil {
				_, err = conn.Write(reply)
			}
			return err
		},
	}
}

func smallFile() job {
	noProgress, quiet := func(string, int64) func(int64) { return func(int64) {} }, func(string) {}
	return job{trips: 6,
		client: func(t *testing.T, d *inproc.Device) error {
			path := filepath.Join(t.TempDir(), "wifi.conf")
			if err := os.WriteFile(path, request, 0o600); err != nil {
				return err
			}
			batch, err := files.Scan([]string{path}, "", nil)
			if err != nil {
				return err
			}
			conn, err := connectWith(t.Context(), d, batch.Opening(), false)
			if err != nil {
				return err
			}
			defer func() { _ = conn.Finish() }()
			return (&files.Sender{Batch: batch, Progress: noProgress, Sent: quiet, Notice: quiet}).Send(conn)
		},
		server: func(t *testing.T, d *inproc.Device) error {
			conn, err := acceptOne(t.Context(), d)
			if err != nil {
				return err
			}
			defer func() { _ = conn.Finish() }()
			r := files.Receiver{Dir: t.TempDir(), Progress: noProgress, Notice: quiet}
			if err := r.Receive(t.Context(), conn, files.Origin{Peer: "peer", Stored: quiet}); err != nil {
				return err
			}
			stored, err := os.ReadFile(filepath.Join(r.Dir, "wifi.conf"))
			return errors.Join(err, testrig.Expect(bytes.NewReader(stored), request))
		},
	}
}

// An echo stands for a program that writes its input when that has ended.
type echo struct {
	bytes.Buffer
	stdout io.Writer
	ended  chan struct{}
}

func (e *echo) EndInput() { close(e.ended) }

func (e *echo) Wait() (int, error) {
	<-e.ended
	_, err := e.WriteTo(e.stdout)
	return 0, err
}

func shortCall() job {
	input := request[:64]
	return job{trips: 6,
		client: func(t *testing.T, d *inproc.Device) error {
			opening, _ := call.Opening(nil, input, true)
			conn, err := connectWith(t.Context(), d, opening, false)
			if err != nil {
				return err
			}
			defer func() { _ = conn.Finish() }()
			var output bytes.Buffer
			_, err = (&call.Caller{Stdout: &output}).Run(conn)
			return errors.Join(err, testrig.Expect(&output, input))
		},
		server: func(t *testing.T, d *inproc.Device) error {
			conn, err := acceptOne(t.Context(), d)
			if err != nil {
				return err
			}
			defer func() { _ = conn.Finish() }()
			_, err = new(call.Service).Answer(t.Context(), conn, "peer", func(_ context.Context, _ []string, stdout, _ io.Writer) (call.Program, error) {
				return &echo{stdout: stdout, ended: make(chan struct{})}, nil
			})
			return err
		},
	}
}

func sharedSecret() job {
	first := make(chan []byte, 1)
	half := func(t *testing.T, d *inproc.Device) error {
		secret, _, err := d.Broker.Secret(t.Context(), broker.Request{Name: "job"})
		select {
		case other := <-first:
			if len(secret) != 32 || !bytes.Equal(secret, other) {
				err = errors.Join(err, errors.New("the secrets differ"))
			}
		default:
			first <- secret
		}
		return err
	}
	return job{trips: 8, client: half, server: half}
}

// slowTap links two devices, and returns a function that parts them.
func slowTap(initiator, target *inproc.Device) (part func()) {
	air := inproc.NewAir()
	air.PerByte, air.Delay = 0, trip
	wait := inproc.Tap(air, initiator, target)
	return func() { air.Cut(); wait() }
}

// timeTap links two devices, and fails unless what is waited for takes at most so many trips.
func timeTap(t *testing.T, initiator, target *inproc.Device, most int, waits ...func() error) {
	t.Helper()
	synctest.Wait()
	start := time.Now()
	defer slowTap(initiator, target)()
	for _, wait := range waits {
		if err := wait(); err != nil {
			t.Fatal(err)
		}
	}
	took := time.Since(start)
	if t.Logf("%.1f trips", float64(took)/float64(trip)); took > time.Duration(most)*trip {
		t.Errorf("that is over %d", most)
	}
}

// eachTap runs test for each way in which a client and a server can come to a tap.
// earlierTap makes the tap before that one, if there is one, and calls during in it.
func eachTap(t *testing.T, taps []string, test func(t *testing.T, client, server, initiator, target *inproc.Device, earlierTap func(during func()))) {
	for _, clientRole := range []string{"initiator", "target"} {
		for _, tap := range taps {
			t.Run(fmt.Sprintf("from the %s, %s", clientRole, tap), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					a, b := inproc.NewDevice(t, "a"), inproc.NewDevice(t, "b")
					client, server, earlierA, earlierB := a, b, a, b
					if clientRole == "target" {
						client, server = b, a
					}
					if tap == swappedTap {
						earlierA, earlierB = b, a
					}
					test(t, client, server, a, b, func(during func()) {
						if tap != firstTap {
							defer slowTap(earlierA, earlierB)()
							during()
							time.Sleep(10 * trip)
						}
					})
				})
			})
		}
	}
}

const firstTap, laterTap, swappedTap = "first tap", "later tap", "later tap with the roles swapped"

func TestTrips(t *testing.T) {
	for name, newJob := range map[string]func() job{"request and reply": requestAndReply, "send": smallFile, "secret": sharedSecret} {
		t.Run(name, func(t *testing.T) {
			eachTap(t, []string{firstTap, laterTap, swappedTap}, func(t *testing.T, client, server, initiator, target *inproc.Device, earlierTap func(func())) {
				earlierTap(func() {})
				j := newJob()
				timeTap(t, initiator, target, j.trips,
					testrig.Background(func() error { return j.client(t, client) }), testrig.Background(func() error { return j.server(t, server) }))
			})
		})
	}
}

func TestTripsWithAnEmptySessionWaiting(t *testing.T) {
	eachTap(t, []string{laterTap, swappedTap}, func(t *testing.T, client, server, initiator, target *inproc.Device, earlierTap func(func())) {
		pairBoth(t, client, server)
		earlierTap(func() { time.Sleep(20 * trip) })
		most := 5
		if client == initiator {
			most = 4
		}
		j := askFor(request[:64], request[64:128])
		timeTap(t, initiator, target, most,
			testrig.Background(func() error { return j.client(t, client) }), testrig.Background(func() error { return j.server(t, server) }))
	})
}

func TestTripsOfACall(t *testing.T) {
	eachTap(t, []string{laterTap, swappedTap}, func(t *testing.T, client, server, initiator, target *inproc.Device, earlierTap func(func())) {
		pairBoth(t, client, server)
		earlierTap(func() {})
		j := shortCall()
		timeTap(t, initiator, target, j.trips,
			testrig.Background(func() error { return j.client(t, client) }), testrig.Background(func() error { return j.server(t, server) }))
	})
}

func TestTripsToASecretThatOneSideAskedForInAnEarlierTap(t *testing.T) {
	eachTap(t, []string{laterTap, swappedTap}, func(t *testing.T, client, server, initiator, target *inproc.Device, earlierTap func(func())) {
		j := sharedSecret()
		asked := testrig.Background(func() error { return j.client(t, client) })
		earlierTap(func() {})
		timeTap(t, initiator, target, j.trips, asked, testrig.Background(func() error { return j.server(t, server) }))
	})
}

func TestTripsToAResumedStreamsFirstByte(t *testing.T) {
	eachTap(t, []string{laterTap, swappedTap}, func(t *testing.T, client, server, initiator, target *inproc.Device, earlierTap func(func())) {
		var from, to *inproc.End
		earlierTap(func() {
			accepted := testrig.Background(func() (err error) { to, err = acceptOne(t.Context(), server); return err })
			var err error
			if from, err = connectWith(t.Context(), client, nil, false); errors.Join(err, accepted()) != nil {
				t.Fatal("no channel")
			}
		})
		if _, err := from.Write(reply); err != nil {
			t.Fatal(err)
		}
		timeTap(t, initiator, target, 5, func() error { return testrig.Expect(io.LimitReader(to, int64(len(reply))), reply) })
	})
}
