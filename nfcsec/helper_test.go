package nfcsec_test

import (
	"bytes"
	"crypto/ecdh"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
)

func noiseSuite(t testing.TB, static []byte) nfcsec.Suite {
	t.Helper()
	key, err := ecdh.X25519().NewPrivateKey(static)
	if err != nil {
		t.Fatal(err)
	}
	suite, err := noise.New(key)
	if err != nil {
		t.Fatal(err)
	}
	return suite
}

// noiseConfig configures the device whose static key is made of the byte b.
func noiseConfig(t testing.TB, b byte) nfcsec.Config {
	return nfcsec.Config{Suites: []nfcsec.Suite{noiseSuite(t, bytes.Repeat([]byte{b}, 32))}}
}

func newEntity(t testing.TB, c nfcsec.Config) *nfcsec.Entity {
	t.Helper()
	e, err := nfcsec.NewEntity(c)
	if err != nil {
		t.Fatal(err)
	}
	return e
}

// handshake confirms a service between two entities and returns the four PDUs.
func handshake(t testing.TB, sender, recipient *nfcsec.Entity, s nfcsec.Service, pid nfcsec.PID) [][]byte {
	t.Helper()
	actReq := sender.Invoke(s, pid)
	actRes := recipient.Receive(actReq.PDU)
	vfyReq := sender.Receive(actRes.PDU)
	vfyRes := recipient.Receive(vfyReq.PDU)
	last := sender.Receive(vfyRes.PDU)
	if vfyRes.Confirm != nfcsec.Established || last.Confirm != nfcsec.Established {
		t.Fatalf("handshake ended in %+v and %+v", vfyRes, last)
	}
	return [][]byte{actReq.PDU, actRes.PDU, vfyReq.PDU, vfyRes.PDU}
}
