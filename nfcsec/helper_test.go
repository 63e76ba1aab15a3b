package nfcsec_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/elliptic"
	"math/big"
	"math/rand/v2"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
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

var pids = []nfcsec.PID{noise.PID, sec01.PID}

// seededConfig configures a device that makes the same choices for the same seed.
func seededConfig(t testing.TB, pid nfcsec.PID, seed byte) nfcsec.Config {
	c := noiseConfig(t, seed)
	if pid == sec01.PID {
		c.Suites = []nfcsec.Suite{sec01.New()}
	}
	c.Rand = rand.NewChaCha8([32]byte{seed})
	return c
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

// onCurve reports whether b is a compressed point of P-192, by other arithmetic
// than the suite's.
func onCurve(b []byte) bool {
	curve := &elliptic.CurveParams{BitSize: 192}
	curve.P, _ = new(big.Int).SetString("fffffffffffffffffffffffffffffffeffffffffffffffff", 16)
	curve.B, _ = new(big.Int).SetString("64210519e59c80e70fa7e9ab72243049feb8deecc146b9b1", 16)
	x, _ := elliptic.UnmarshalCompressed(curve, b)
	return x != nil
}
