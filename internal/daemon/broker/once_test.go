package broker_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
)

func early(data string, last bool) *node.Early {
	e := new(node.Early)
	e.Add([]byte(data), last)
	return e
}

// The peer holds the name and never takes the channel, so the request is never answered.
func TestAnUnansweredRequestSaysWhetherItMayHaveArrived(t *testing.T) {
	for name, c := range map[string]struct {
		data       string
		last, want bool
	}{"nothing": {}, "bytes": {"open", false, true}, "only the end": {"", true, true}} {
		t.Run(name, func(t *testing.T) {
			touching(t, func(t *testing.T, a, b *inproc.Device) {
				trustPeer(t, a, b.ID, "b")
				l, err := b.Broker.Listen(t.Context(), request{Name: "door"})
				must(t, err)
				defer l.Close()
				connect := func(timeout time.Duration) error {
					_, err := a.Broker.Connect(t.Context(), request{Name: "door", Peer: "b", Timeout: timeout, Early: early(c.data, c.last)})
					return err
				}
				if err := connect(time.Second); !fault.Is(err, fault.Timeout) || fault.MayHaveArrived(err) != c.want {
					t.Errorf("the timeout gave %v", err)
				}

				result := testrig.Background(func() error { return connect(0) })
				synctest.Wait()
				_, err = a.Broker.Unpair(t.Context(), root, "b")
				must(t, err)
				err = result()
				wantRefusal(t, err, "unpaired on this device")
				if fault.MayHaveArrived(err) != c.want || strings.Contains(err.Error(), "peer's service") {
					t.Errorf("unpairing gave %v", err)
				}
			})
		})
	}
}

func TestAWaitEndsWithTheLastRefusal(t *testing.T) {
	touching(t, func(t *testing.T, a, _ *inproc.Device) {
		for r, code := range map[*request]fault.Code{{}: fault.UnknownService, {Paired: true}: fault.NotPaired} {
			r.Name, r.Wait, r.Timeout, r.Early = "door", true, 3500*time.Millisecond, early("open", true)
			_, err := a.Broker.Connect(t.Context(), *r)
			if !fault.Is(err, code) || fault.MayHaveArrived(err) {
				t.Errorf("got %v, want a safe %s", err, code)
			}
		}
	})
}
