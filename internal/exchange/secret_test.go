package exchange

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

func TestSecretIsRefusedFromAnotherDevice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		air := newAir()
		intruder, err := nfcsec.NewEntity(nfcsec.Config{Suites: newSuites(t)})
		must(t, err)
		agreed := 0
		air.Filter = func(pdu []byte, fromInitiator bool) [][]byte {
			if p, _ := nfcsec.ParsePDU(pdu); p.Service == nfcsec.SCH || !fromInitiator {
				return [][]byte{pdu}
			}
			out := intruder.Receive(pdu) // It answers every SSE in the peer's place.
			if out.Confirm == nfcsec.Established {
				agreed++
			}
			if out.PDU != nil {
				go air.Inject(out.PDU, true)
			}
			return nil
		}
		x, y := streamOn(t, air)
		go func() { _, _ = agreeStepByStep(t, y) }()
		if secret, err := agreeStepByStep(t, x); secret != nil || err == nil || agreed != maxSecretTries {
			t.Errorf("got %x, %v, after %d SSEs with the intruder", secret, err, agreed)
		}
	})
}

func TestSecretOutlastsALostHandshake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		air := newAir()
		until := time.Now().Add(time.Second)
		air.Filter = func(pdu []byte, _ bool) [][]byte {
			if pdu[0] == nfcsec.SEP(nfcsec.SSE, nfcsec.TypeVfyRes) && time.Now().Before(until) {
				return nil
			}
			return [][]byte{pdu}
		}
		x, y := streamOn(t, air)
		theirs := make(chan []byte, 1)
		go func() { secret, _ := agreeStepByStep(t, y); theirs <- secret }()
		if ours, err := agreeStepByStep(t, x); err != nil || len(ours) != 32 || !bytes.Equal(ours, <-theirs) {
			t.Errorf("got %x, %v", ours, err)
		}
	})
}

// agreeStepByStep agrees a secret as with a peer that has no quick round.
func agreeStepByStep(t *testing.T, st *session.Stream) ([]byte, error) {
	return (&SecretRequest{session: st.Carrier(), oneSSE: make(chan struct{}, 1)}).Agree(t.Context(), st)
}
