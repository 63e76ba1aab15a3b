package session

import (
	"errors"
	"io"
	"testing"
	"testing/synctest"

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
