package noise_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/rand"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
)

func TestEachSideLearnsTheOthersKey(t *testing.T) {
	var entities [2]*nfcsec.Entity
	var keys [2]*ecdh.PrivateKey
	for i := range entities {
		keys[i], _ = ecdh.X25519().GenerateKey(rand.Reader)
		suite, err := noise.New(keys[i])
		if err == nil {
			entities[i], err = nfcsec.NewEntity(nfcsec.Config{Suites: []nfcsec.Suite{suite}})
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	for to, pdu := 1, entities[0].Invoke(nfcsec.SCH, noise.PID).PDU; pdu != nil; to = 1 - to {
		pdu = entities[to].Receive(pdu).PDU
	}
	for i, e := range entities {
		if info := e.Info(nfcsec.SCH); !bytes.Equal(info.PeerKey, keys[1-i].PublicKey().Bytes()) || info.LockStep {
			t.Errorf("side %d has %+v", i, info)
		}
	}
}

func TestKeyOfAnotherCurveIsRefused(t *testing.T) {
	key, _ := ecdh.P256().GenerateKey(rand.Reader)
	if _, err := noise.New(key); err == nil {
		t.Error("it was taken")
	}
}
