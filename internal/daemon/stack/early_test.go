package stack_test

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
)

// The server gets the request, and the devices part before its ACCEPT arrives.
func TestEarlyBytesAreNeverDeliveredTwice(t *testing.T) {
	for _, next := range []string{"the same device, restarted", "another device"} {
		t.Run(next, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, server := inproc.NewDevice(t, "client"), inproc.NewDevice(t, "server")
				connected := testrig.Background(func() error { _, err := connectWith(t.Context(), client, request, true); return err })
				part := slowTap(client, server)
				conn, err := acceptOne(t.Context(), server)
				if err != nil || testrig.Expect(conn, request) != nil {
					t.Fatalf("the request did not arrive: %v", err)
				}
				part()
				synctest.Wait()
				if status, _ := client.Broker.Status(); len(status.Peers) != 1 || status.Peers[0].State != report.Waiting {
					t.Errorf("the wait for the next tap is not shown: %+v", status.Peers)
				}
				if server.Restart(); next == "another device" {
					server = inproc.NewDevice(t, "other")
				}
				go func() {
					if _, err := acceptOne(t.Context(), server); err == nil {
						t.Error("the request was made again")
					}
				}()
				defer slowTap(client, server)()
				if err := connected(); err == nil || !strings.Contains(err.Error(), "may have got the first bytes") {
					t.Errorf("got %v", err)
				}
			})
		})
	}
}

// The target has begun a session and sent its request, and the initiator has heard nothing of it.
func TestEarlyBytesOutlastALostLastHandshakePDU(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		initiator, target := inproc.NewDevice(t, "a"), inproc.NewDevice(t, "b")
		j := requestAndReply()
		client, server := testrig.Background(func() error { return j.client(t, target) }), testrig.Background(func() error { return j.server(t, initiator) })
		part := slowTap(initiator, target)
		time.Sleep(3*trip + trip/2)
		part()
		if status, _ := initiator.Broker.Status(); len(status.Peers) > 0 {
			t.Errorf("the initiator shows %+v", status.Peers)
		}
		defer slowTap(initiator, target)()
		if err := errors.Join(client(), server()); err != nil {
			t.Error(err)
		}
	})
}
