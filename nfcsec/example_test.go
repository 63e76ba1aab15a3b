package nfcsec_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/rand"
	"fmt"
	"log"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

// A wire is the simplest Link: a channel each way.
type wire struct{ in, out chan []byte }

func (w wire) ReadPDU() ([]byte, error)  { return <-w.in, nil }
func (w wire) WritePDU(pdu []byte) error { w.out <- pdu; return nil }

func must[T *ecdh.PrivateKey | *nfcsec.Conn | *nfcsec.Entity | []byte](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func device(key *ecdh.PrivateKey) nfcsec.Config {
	suite, err := noise.New(key)
	if err != nil {
		log.Fatal(err)
	}
	return nfcsec.Config{Suites: []nfcsec.Suite{suite}}
}

// A secure channel, in which the receiver checks who is at the other end.
func Example() {
	alice, bob := must(ecdh.X25519().GenerateKey(rand.Reader)), must(ecdh.X25519().GenerateKey(rand.Reader))
	there, back := make(chan []byte), make(chan []byte)
	go func() {
		conn := must(nfcsec.Initiate(wire{back, there}, nfcsec.SCH, device(alice)))
		if err := conn.Send([]byte("hello")); err != nil {
			log.Fatal(err)
		}
	}()

	conn := must(nfcsec.Respond(wire{there, back}, nfcsec.SCH, device(bob)))
	fmt.Println("from Alice:", bytes.Equal(conn.Info().PeerKey, alice.PublicKey().Bytes()))
	fmt.Printf("%s\n", must(conn.Receive()))
	// Output:
	// from Alice: true
	// hello
}

// A shared secret, with the caller moving each PDU.
func ExampleEntity() {
	config := nfcsec.Config{Suites: []nfcsec.Suite{sec01.New()}}
	a, b := must(nfcsec.NewEntity(config)), must(nfcsec.NewEntity(config))

	out := a.Invoke(nfcsec.SSE, sec01.PID)
	for from, to := a, b; out.PDU != nil; from, to = to, from {
		pdu, _ := nfcsec.ParsePDU(out.PDU)
		fmt.Println(pdu)
		out = to.Receive(out.PDU)
	}
	fmt.Println("equal:", bytes.Equal(a.RetrieveSecret().Data, b.RetrieveSecret().Data))
	// Output:
	// SSE ACT_REQ nfc-sec-01, 37 bytes
	// SSE ACT_RES, 37 bytes
	// SSE VFY_REQ, 12 bytes
	// SSE VFY_RES, 12 bytes
	// equal: true
}
