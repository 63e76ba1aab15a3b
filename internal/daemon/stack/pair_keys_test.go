package stack_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

func pairBoth(t *testing.T, a, b *inproc.Device) {
	t.Helper()
	if err := errors.Join(a.Paired.Add(b.ID, trust.Terms{}), b.Paired.Add(a.ID, trust.Terms{})); err != nil {
		t.Fatal(err)
	}
}

func unpairBoth(t *testing.T, a, b *inproc.Device) {
	t.Helper()
	_, errA := a.Broker.Unpair(t.Context(), access.Caller{}, b.ID)
	if _, errB := b.Broker.Unpair(t.Context(), access.Caller{}, a.ID); errors.Join(errA, errB) != nil {
		t.Fatal(errA, errB)
	}
}

func keyFile(d *inproc.Device) string { return filepath.Join(d.StateDir, "pair-keys.json") }

func storedKeys(d *inproc.Device) string {
	content, _ := os.ReadFile(keyFile(d)) // There may be none.
	return string(content)
}

func (c cost) bytes() int { return c.there + c.back }

func TestTripsAndBytesWithAPairKey(t *testing.T) {
	eachTap(t, []string{firstTap}, func(t *testing.T, client, server, initiator, target *inproc.Device, _ func(func())) {
		strangers := measureTap(t, client, server, initiator, target)
		pairBoth(t, client, server)
		first, later := measureTap(t, client, server, initiator, target), measureTap(t, client, server, initiator, target)
		t.Logf("strangers %+v, first exchange %+v, later %+v", strangers, first, later)
		if most := map[bool]float64{true: 4, false: 5}[client == initiator]; later.trips > most {
			t.Errorf("a request and its reply take over %v trips", most)
		}
		if later.bytes() > strangers.bytes()+48 {
			t.Error("the pair key adds over 48 bytes")
		}
		if first.trips > later.trips+4 || first.bytes() > later.bytes()+3000 || first.bytes() < later.bytes()+2272 {
			t.Error("the first exchange costs over 4 trips or 3 kB, or less than ML-KEM's messages")
		}
	})
}

func TestALostKeyCostsOneExchange(t *testing.T) {
	for name, lose := range map[string]func(t *testing.T, d *inproc.Device, backup string) error{
		"removed": func(_ *testing.T, d *inproc.Device, _ string) error { return os.Remove(keyFile(d)) },
		"restored": func(_ *testing.T, d *inproc.Device, backup string) error {
			return os.WriteFile(keyFile(d), []byte(backup), 0o600)
		},
		"too old": func(*testing.T, *inproc.Device, string) error { time.Sleep(31 * 24 * time.Hour); return nil },
	} {
		t.Run(name, func(t *testing.T) {
			eachTap(t, []string{firstTap}, func(t *testing.T, client, server, initiator, target *inproc.Device, _ func(func())) {
				exchanges := func() bool { return measureTap(t, client, server, initiator, target).bytes() > 2272 }
				pairBoth(t, client, server)
				exchanges()
				backup := storedKeys(client)
				if err := os.Remove(keyFile(server)); err != nil || !exchanges() || lose(t, client, backup) != nil {
					t.Fatal("the key was not replaced", err)
				}
				first := exchanges()
				before, _ := os.Stat(keyFile(client))
				if second := exchanges(); !first || second {
					t.Errorf("the next two taps had an exchange: %v, %v", first, second)
				}
				if after, _ := os.Stat(keyFile(client)); !os.SameFile(before, after) || !after.ModTime().Equal(before.ModTime()) {
					t.Error("a tap with no exchange wrote the file")
				}
			})
		})
	}
}

// ask makes one request in a tap, and returns whether both programs were told that it was post-quantum.
func ask(t *testing.T, air *linktest.Air, initiator, target *inproc.Device) (postQuantum bool) {
	t.Helper()
	var served *broker.Channel
	accepted := testrig.Background(func() (err error) {
		served, err = target.Broker.Accept(t.Context(), broker.Request{Name: "job"})
		return err
	})
	wait := inproc.Tap(air, initiator, target)
	defer func() { air.Cut(); wait() }()
	asked, err := initiator.Broker.Connect(t.Context(), broker.Request{Name: "job", Timeout: time.Minute})
	if err = errors.Join(err, accepted()); err != nil {
		t.Fatal(err)
	}
	from, to := initiator.Serve(asked), target.Serve(served)
	if _, err = from.Write(request); errors.Join(err, from.CloseWrite(), testrig.Expect(to, request), to.Finish(), testrig.Expect(from, nil), from.Finish()) != nil {
		t.Fatal("the request did not arrive")
	}
	time.Sleep(time.Second)
	if status, _ := target.Broker.Status(); asked.Peer.PostQuantum != served.Peer.PostQuantum || status.Peers[0].PostQuantum != asked.Peer.PostQuantum {
		t.Errorf("the two sides and the status disagree: %+v, %+v, %+v", asked.Peer, served.Peer, status.Peers)
	}
	return asked.Peer.PostQuantum
}

func TestWhoGetsAPairKey(t *testing.T) {
	for name, c := range map[string]struct {
		arrange func(d, peer *inproc.Device)
		want    bool
	}{
		"strangers":            {func(_, _ *inproc.Device) {}, false},
		"one side trusts":      {func(d, peer *inproc.Device) { _ = d.Paired.Add(peer.ID, trust.Terms{}) }, true},
		"one side requires it": {func(d, _ *inproc.Device) { d.Settings.RequirePostQuantum = true; d.Configure(d.Settings) }, true},
		"a first meeting in a fleet": {func(d, peer *inproc.Device) {
			d.Join(owner.Sign(d.ID, "one", allow.All, 0))
			peer.Join(owner.Sign(peer.ID, "other", allow.All, 0))
		}, true},
	} {
		// The first link is too narrow for greetings in the handshake.
		for _, info := range []link.Info{{FramePDU: 62, MaxPDU: 128}, {FramePDU: 128, MaxPDU: 128}, {FramePDU: 249, MaxPDU: 249, Unsendable: link.Lengths{First: 50, Step: 8}}, {FramePDU: 1002, MaxPDU: 1002}} {
			t.Run(fmt.Sprint(name, " ", info.FramePDU), func(t *testing.T) {
				eachTap(t, []string{firstTap}, func(t *testing.T, d, peer, initiator, target *inproc.Device, _ func(func())) {
					c.arrange(d, peer)
					for tap := range 3 {
						air := &linktest.Air{Info: info, PerByte: 100 * time.Microsecond, Filter: func(pdu []byte, _ bool) [][]byte {
							if pdu[0] >= nfcsec.SEP(nfcsec.SCH, nfcsec.TypeVfyReq) && info.Unsendable.Has(len(pdu)) {
								t.Errorf("a PDU has the unsendable length %d", len(pdu))
							}
							return [][]byte{pdu}
						}}
						if got := ask(t, air, initiator, target); got != c.want {
							t.Errorf("tap %d was post-quantum: %v", tap, got)
						}
						time.Sleep(time.Duration(tap) * time.Minute) // The second tap resumes, and the third does not.
					}
					for own, other := range map[*inproc.Device]*inproc.Device{d: peer, peer: d} {
						if peers, _ := own.Broker.PairedPeers(t.Context(), access.Caller{}); strings.Contains(storedKeys(own), other.ID) != (len(peers) > 0) {
							t.Errorf("a device that trusts %d peers has stored %q", len(peers), storedKeys(own))
						}
					}
				})
			})
		}
	}
}

func TestAKeyGoesWithTheTrust(t *testing.T) {
	for name, end := range map[string]func(d *inproc.Device, peers *cert.Certificate) error{
		"unpair": func(d *inproc.Device, peers *cert.Certificate) error {
			_, trustErr := d.Broker.Trust(context.Background(), access.Caller{}, peers.ID(), "", "")
			if err := errors.Join(trustErr, d.Broker.LeaveFleets(context.Background(), access.Caller{})); err != nil || !strings.Contains(storedKeys(d), peers.ID()) {
				return fmt.Errorf("the key went while the pairing stayed (%w)", err)
			}
			_, err := d.Broker.Unpair(context.Background(), access.Caller{}, peers.ID())
			return err
		},
		"revocation": func(d *inproc.Device, peers *cert.Certificate) error { return d.Revoke(owner.Revoke(peers)) },
		"reset": func(d *inproc.Device, _ *cert.Certificate) error {
			_, err := d.Broker.Reset(context.Background(), access.Caller{})
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, b := inproc.NewDevice(t, "a"), inproc.NewDevice(t, "b")
				ofB := owner.Sign(b.ID, "b", allow.All, 0)
				a.Join(owner.Sign(a.ID, "a", allow.All, 0))
				if b.Join(ofB); !ask(t, inproc.NewAir(), a, b) || !strings.Contains(storedKeys(a), b.ID) {
					t.Fatal("no key was stored")
				}
				if err := end(a, ofB); err != nil || strings.Contains(storedKeys(a), b.ID) || a.PairKeys.Use(b.ID) != nil {
					t.Errorf("the key is still there (%v)", err)
				}
			})
		})
	}
}

func TestAFileThatCannotBeUsedLocksNobodyOut(t *testing.T) {
	for name, spoil := range map[string]func(path string) error{
		"damaged":           func(path string) error { return os.WriteFile(path, []byte("{"), 0o600) },
		"cannot be written": func(path string) error { return os.MkdirAll(path+".new/full", 0o700) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, b := inproc.NewDevice(t, "a"), inproc.NewDevice(t, "b")
				if pairBoth(t, a, b); spoil(keyFile(a)) != nil {
					t.Fatal("cannot spoil the file")
				}
				before := storedKeys(a)
				if a.Restart(); !ask(t, inproc.NewAir(), a, b) || storedKeys(a) != before || a.PairKeys.Use(b.ID) == nil {
					t.Errorf("there is no key in memory, or the file has become %q", storedKeys(a))
				}
				if problems := a.Problems(); (len(problems) == 1) != (name == "damaged") {
					t.Errorf("the problems are %q", problems)
				}
			})
		})
	}
}

// The request rides in VFY_REQ, and the devices part before or after that arrives.
func TestARequestThatRidesIsDeliveredOnce(t *testing.T) {
	for _, c := range []struct {
		partAfter time.Duration
		next      string
		succeeds  bool
	}{
		{2*trip + trip/2, "the same device", true}, {3*trip + trip/2, "the same device", true},
		{2*trip + trip/2, "the same device, restarted", false}, {3*trip + trip/2, "the same device, restarted", false},
		{2*trip + trip/2, "another device", false}, {3*trip + trip/2, "another device", false},
	} {
		t.Run(fmt.Sprint(c.partAfter, " ", c.next), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, server, other := inproc.NewDevice(t, "client"), inproc.NewDevice(t, "server"), inproc.NewDevice(t, "other")
				pairBoth(t, client, server)
				ask(t, inproc.NewAir(), client, server)
				time.Sleep(time.Minute)
				var deliveries atomic.Int32
				serve := func(d *inproc.Device) {
					for conn, err := acceptOne(t.Context(), d); err == nil; conn, err = acceptOne(t.Context(), d) {
						if testrig.Expect(conn, reply) == nil {
							deliveries.Add(1)
						}
					}
				}
				go serve(server)
				connected := testrig.Background(func() error { _, err := connectWith(t.Context(), client, reply, true); return err })
				synctest.Wait()
				part := slowTap(client, server)
				time.Sleep(c.partAfter)
				part()
				synctest.Wait()
				arrived := deliveries.Load()
				if status, _ := client.Broker.Status(); len(status.Peers) != 1 || status.Peers[0].State != report.Waiting || (arrived == 1) != (c.partAfter > 3*trip) {
					t.Errorf("after %d deliveries, the peers are %+v", arrived, status.Peers)
				}
				if c.next == "another device" {
					server = other
				}
				if !c.succeeds {
					server.Restart()
					go serve(server)
				}
				defer slowTap(client, server)()
				err := connected()
				time.Sleep(10 * trip)
				if c.succeeds && (err != nil || deliveries.Load() != 1) || !c.succeeds && (!strings.Contains(fmt.Sprint(err), "may have got the first bytes") || deliveries.Load() != arrived) {
					t.Errorf("%d deliveries, and %v", deliveries.Load(), err)
				}
			})
		})
	}
}
