package session

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"encoding/hex"
	"sync"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

const bindingLen = 32

// A device is everything from the secure layer up to a session's observer.
type device struct {
	manager      *Manager
	suite        nfcsec.Suite
	id, pairedID string
	summary      []byte
	sessions     chan *Session
	incoming     chan *Stream
}

// newLockStepDevice returns a device with the suite nfc-sec-01.
func newLockStepDevice(t testing.TB) *device {
	d := newDevice(t)
	d.suite = sec01.New()
	return d
}

func newDevice(t testing.TB) *device {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	must(t, err)
	d := &device{sessions: make(chan *Session, 100), incoming: make(chan *Stream, 2*MaxStreams)}
	d.suite, err = noise.New(key)
	must(t, err)
	d.id = hex.EncodeToString(key.PublicKey().Bytes())
	d.manager = NewManager(d)
	return d
}

func (d *device) Changed(c Carrier, change Change) {
	if s, ok := c.(*Session); ok && change == Began {
		d.sessions <- s
	}
}

func (d *device) Summary(string) []byte { return d.summary }

func (d *device) Incoming(st *Stream) { d.incoming <- st }

func newAir(miu int, bytesPerSecond time.Duration) *linktest.Air {
	return &linktest.Air{Info: link.Info{FramePDU: min(miu, 249), MaxPDU: min(miu, 500), FrameSize: link.DEPFrame}, PerByte: time.Second / bytesPerSecond}
}

// tap links two devices, and returns a function that waits for the link's end.
func tap(t *testing.T, air *linktest.Air, initiator, target *device) (wait func()) {
	var ends sync.WaitGroup
	run := func(d *device, l link.Link) {
		ends.Go(func() {
			defer air.Cut()
			_ = secure.Run(context.Background(), l, secure.Config{Suites: []nfcsec.Suite{d.suite}, Open: d.manager.Open, Failed: func(error) {}})
		})
	}
	a, b := air.Ends()
	run(initiator, a)
	run(target, b)
	t.Cleanup(func() { air.Cut(); ends.Wait() })
	return ends.Wait
}

// startConn returns the conn for an SCH whose handshake has carried no greeting.
func (d *device) startConn(sch secure.SCH) *conn { return startWithout(d.manager.Open(), sch) }

func startWithout(o secure.Opening, sch secure.SCH) *conn {
	c, _ := o.Start(sch, false) // Only a greeting can make it fail.
	return c.(*conn)
}

// open makes a stream in s, which leads to peer.
func open(t *testing.T, s *Session, peer *device) (local, remote *Stream) {
	t.Helper()
	local, err := s.Open(Request{Name: "test"})
	must(t, err)
	remote = <-peer.incoming
	must(t, remote.Accept())
	must(t, local.Accepted(t.Context()))
	return local, remote
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (d *device) IsPaired(id string) bool { return id != "" && id == d.pairedID }

func (*device) Expects(Carrier) bool { return false }
func (d *device) OwnID() string      { return d.id }

func (*device) KindOf(name string) Kind {
	if name == swapName {
		return BetweenDaemons
	}
	return ToProgram
}

// PairKey has none, so a device exchanges one with its paired peer at each tap.
func (d *device) PairKey(id string) (*hybrid.Key, bool) { return nil, d.IsPaired(id) }
func (*device) KeepPairKey(string, hybrid.Key)          {}
