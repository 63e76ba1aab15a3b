package exchange

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"sync"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
)

// An observer hands one end's first session, and its first incoming stream, to the test.
type observer struct {
	sessions chan session.Carrier
	incoming chan *session.Stream
}

func (o observer) Incoming(st *session.Stream)      { o.incoming <- st }
func (observer) Summary(string) []byte              { return nil }
func (observer) IsPaired(string) bool               { return false }
func (observer) KindOf(string) session.Kind         { return session.ToProgram }
func (observer) Expects(session.Carrier) bool       { return false }
func (observer) OwnID() string                      { return "" }
func (observer) PairKey(string) (*hybrid.Key, bool) { return nil, false }
func (observer) KeepPairKey(string, hybrid.Key)     {}

func (o observer) Changed(c session.Carrier, change session.Change) {
	if change == session.Began {
		o.sessions <- c
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newSuites(t *testing.T) []nfcsec.Suite {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	must(t, err)
	suite, err := noise.New(key)
	must(t, err)
	return []nfcsec.Suite{suite}
}

func newAir() *linktest.Air {
	return &linktest.Air{Info: link.Info{FramePDU: 249, MaxPDU: 249}, PerByte: 100 * time.Microsecond}
}

// ownIDs has the ID of the device at each end that streamOn has returned.
var ownIDs sync.Map

// pairingOn returns a side whose store never fails.
func pairingOn(st *session.Stream) Pairing {
	id, _ := ownIDs.Load(st)
	return Pairing{Stream: st, OwnID: id.(string), Check: func() error { return nil }, Store: func() error { return nil }}
}

// streamOn links two new devices, and returns the two ends of a stream that the initiator has opened.
func streamOn(t *testing.T, air *linktest.Air) (opened, accepted *session.Stream) {
	var running sync.WaitGroup
	start := func(l link.Link) observer {
		o := observer{make(chan session.Carrier, 1), make(chan *session.Stream, 1)}
		config := secure.Config{Suites: newSuites(t), Open: session.NewManager(o).Open, Failed: func(error) {}}
		running.Go(func() { _ = secure.Run(context.Background(), l, config) })
		return o
	}
	initiator, target := air.Ends()
	a, b := start(initiator), start(target)
	t.Cleanup(func() { air.Cut(); running.Wait() })
	opened, err := (<-a.sessions).Open(session.Request{Name: "test"})
	must(t, err)
	accepted = <-b.incoming
	must(t, accepted.Accept())
	must(t, opened.Accepted(t.Context()))
	ownIDs.Store(opened, accepted.Carrier().Peer().ID)
	ownIDs.Store(accepted, opened.Carrier().Peer().ID)
	return opened, accepted
}

// relayed puts a relay between an opener and a follower, and returns the four ends.
func relayed(t *testing.T) (opener, toOpener, toFollower, follower *session.Stream) {
	opener, toOpener = streamOn(t, newAir())
	toFollower, follower = streamOn(t, newAir())
	return opener, toOpener, toFollower, follower
}
