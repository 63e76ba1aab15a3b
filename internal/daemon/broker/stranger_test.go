package broker_test

import (
	"crypto/ecdh"
	"crypto/rand"
	"io"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
)

// A guesser is a device with no certificate, which sends whatever summary it likes.
type guesser struct {
	id       string
	summary  []byte
	sessions chan session.Carrier

	mu      sync.Mutex
	offered []string // the names of the streams that were opened to it
}

func (g *guesser) Changed(c session.Carrier, change session.Change) {
	if change == session.Began {
		g.sessions <- c
	}
}

func (g *guesser) Incoming(st *session.Stream) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.offered = append(g.offered, st.Name())
}

func (g *guesser) Summary(string) []byte            { return g.summary }
func (g *guesser) OwnID() string                    { return g.id }
func (*guesser) IsPaired(string) bool               { return false }
func (*guesser) KindOf(string) session.Kind         { return session.BetweenDaemons }
func (*guesser) Expects(session.Carrier) bool       { return false }
func (*guesser) PairKey(string) (*hybrid.Key, bool) { return nil, true }
func (*guesser) KeepPairKey(string, hybrid.Key)     {}

func TestAStrangerLearnsNothingOfAFleetByGuessing(t *testing.T) {
	for name, c := range map[string]struct {
		guess func(right *exchange.Summary)
		shown []string
	}{
		"the hint, and the digest of no certificate": {guess: func(s *exchange.Summary) { *s = exchange.Summary{Hint: s.Hint} }},
		"the hint, and half of the proof":            {guess: func(s *exchange.Summary) { s.Revocations[0]++ }},
		"the public fleet key":                       {guess: func(*exchange.Summary) {}, shown: []string{"fleet/certificate"}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				board, own := member(t, "board", allow.None, 0)
				must(t, board.Revoke(owner.RevokeMany(0, 1)[0]))
				key, err := ecdh.X25519().GenerateKey(rand.Reader)
				must(t, err)
				suite, err := noise.New(key)
				must(t, err)
				g := &guesser{id: store.ID(key), sessions: make(chan session.Carrier, 1)}
				fellows := exchange.Fellows{Key: own.FleetKey(), OwnID: g.id, PeerID: board.ID}
				summary := fellows.Summary(own, nil, exchange.Digest{})
				c.guess(&summary)
				g.summary = summary.Append(nil)

				air := inproc.NewAir()
				boards, guessers := air.Ends()
				var ends sync.WaitGroup
				defer ends.Wait()
				defer air.Cut()
				ends.Go(func() { _ = board.Stack.Serve(t.Context(), boards) })
				ends.Go(func() {
					_ = secure.Run(t.Context(), guessers, secure.Config{
						Suites: []nfcsec.Suite{suite}, Open: session.NewManager(g).Open, Alive: func(time.Duration) {}, Failed: func(error) {},
					})
				})

				carrier := <-g.sessions
				_, question := fellows.NewCatchUp(cert.Revocations{})
				for name, data := range map[string][]byte{"fleet/news": question, "fleet/revocations": slices.Concat(summary.Hint[:], make([]byte, 68))} {
					st, err := carrier.Open(session.Request{Name: name, Kind: session.BetweenDaemons, Data: data, Last: true})
					must(t, err)
					if answer, err := io.ReadAll(st); len(answer) > 0 || err == nil {
						t.Errorf("%s gave %d bytes, and %v", name, len(answer), err)
					}
				}
				g.mu.Lock()
				defer g.mu.Unlock()
				if !slices.Equal(g.offered, c.shown) {
					t.Errorf("the board opened %q, want %q", g.offered, c.shown)
				}
			})
		})
	}
}

func TestTheGateHoldsWithNoSessionLayer(t *testing.T) {
	touching(t, func(t *testing.T, a, b *inproc.Device) {
		picky := request{Name: "plain", Paired: true, Timeout: time.Minute}
		first := status(a).Peers[0].Key
		_, err := a.Broker.Connect(t.Context(), picky)
		wantCode(t, err, fault.NotPaired)
		_, _, err = a.Broker.Secret(t.Context(), picky)
		wantCode(t, err, fault.NotPaired)

		// The refusals have left the one stream for a request that may have it.
		trustPeer(t, a, b.ID, "b")
		open(t, a, b, picky, request{Name: "plain"})
		if now := status(a).Peers[0].Key; now != first {
			t.Errorf("the secure channel %s has given way to %s", first, now)
		}

		// The target waits for the initiator's secret, and unpairs it meanwhile.
		trustPeer(t, b, a.ID, "a")
		result := make(chan error, 1)
		go func() { _, _, err := b.Broker.Secret(t.Context(), picky); result <- err }()
		synctest.Wait()
		_, err = b.Broker.Unpair(t.Context(), root, "a")
		must(t, err)
		_, _, err = a.Broker.Secret(t.Context(), picky)
		must(t, err)
		wantCode(t, <-result, fault.NotPaired)
	}, func(c *stack.Config, _ *stack.Settings) { c.Plain = true })
}
