package session

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// The suite cannot see these changes, so the greeting must.
func TestChangedNonceTailNeverStartsASession(t *testing.T) {
	for bit := range 64 {
		synctest.Test(t, func(t *testing.T) {
			a, b, air := newLockStepDevice(t), newLockStepDevice(t), newAir(249, 10_000)
			handshakes := 0
			air.Filter = func(pdu []byte, _ bool) [][]byte {
				if pdu[0] == nfcsec.SEP(nfcsec.SCH, nfcsec.Type(bit/32)) {
					if handshakes++; handshakes == 1 {
						pdu[len(pdu)-4+bit%32/8] ^= 1 << (bit % 8)
					}
				}
				return [][]byte{pdu}
			}
			tap(t, air, a, b)
			open(t, <-a.sessions, b)
			if handshakes != 2 || len(b.sessions) != 1 {
				t.Errorf("bit %d: %d handshakes gave %d sessions", bit, handshakes, len(b.sessions))
			}
		})
	}
}

// brief is a suite whose sequence numbers run out after twenty.
type brief struct{ nfcsec.Suite }

type briefHandshake struct{ nfcsec.Handshake }

type briefKeys struct {
	nfcsec.Keys
	sealed int
}

func (s brief) Start(p nfcsec.Params) (nfcsec.Handshake, error) {
	h, err := s.Suite.Start(p)
	return briefHandshake{h}, err
}

func (h briefHandshake) Keys() nfcsec.Keys { return &briefKeys{Keys: h.Handshake.Keys()} }

func (k *briefKeys) Seal(dst, data []byte) ([]byte, error) {
	if k.sealed++; k.sealed > 20 {
		return nil, nfcsec.ErrExhausted
	}
	return k.Keys.Seal(dst, data)
}

func TestExhaustionStartsANewSCH(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newLockStepDevice(t), newLockStepDevice(t)
		b.suite = brief{b.suite}
		tap(t, newAir(249, 10_000), a, b)
		_, y := open(t, <-a.sessions, b)
		if _, err := io.ReadAll(y); !errors.Is(err, nfcsec.ErrExhausted) {
			t.Errorf("the stream ended in %v", err)
		}
		open(t, <-a.sessions, b)
	})
}

func TestSecretIsRefusedFromAnotherDevice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, air := newDevice(t), newDevice(t), newAir(249, 10_000)
		intruder, err := nfcsec.NewEntity(nfcsec.Config{Suites: []nfcsec.Suite{newDevice(t).suite}})
		must(t, err)
		agreed := 0
		air.Filter = func(pdu []byte, fromInitiator bool) [][]byte {
			if p, _ := nfcsec.ParsePDU(pdu); p.Service == nfcsec.SCH || !fromInitiator {
				return [][]byte{pdu}
			}
			out := intruder.Receive(pdu) // It answers every SSE in b's place.
			if out.Confirm == nfcsec.Established {
				agreed++
			}
			if out.PDU != nil {
				go air.Inject(out.PDU, true)
			}
			return nil
		}
		tap(t, air, a, b)
		x, y := open(t, <-a.sessions, b)
		go func() { _, _ = agreeStepByStep(t, y) }()
		if secret, err := agreeStepByStep(t, x); secret != nil || err == nil || agreed != maxSecretTries {
			t.Errorf("got %x, %v, after %d SSEs with the intruder", secret, err, agreed)
		}
	})
}

func TestSecretOutlastsALostHandshake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, air := newDevice(t), newDevice(t), newAir(249, 10_000)
		until := time.Now().Add(time.Second)
		air.Filter = func(pdu []byte, _ bool) [][]byte {
			if pdu[0] == nfcsec.SEP(nfcsec.SSE, nfcsec.TypeVfyRes) && time.Now().Before(until) {
				return nil
			}
			return [][]byte{pdu}
		}
		tap(t, air, a, b)
		x, y := open(t, <-a.sessions, b)
		theirs := make(chan []byte, 1)
		go func() { secret, _ := agreeStepByStep(t, y); theirs <- secret }()
		if ours, err := agreeStepByStep(t, x); err != nil || len(ours) != 32 || !bytes.Equal(ours, <-theirs) {
			t.Errorf("got %x, %v", ours, err)
		}
	})
}

// agreeStepByStep agrees a secret as with a peer that has no quick round.
func agreeStepByStep(t *testing.T, st *Stream) ([]byte, error) {
	return (&SecretRequest{session: st.session}).Agree(t.Context(), st)
}
