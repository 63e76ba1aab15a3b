package nfcsec_test

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// A chanLink is one end of an in-memory link.
type chanLink struct{ in, out chan []byte }

func linkPair() (a, b chanLink) {
	ab, ba := make(chan []byte, 8), make(chan []byte, 8)
	return chanLink{ba, ab}, chanLink{ab, ba}
}

func (l chanLink) WritePDU(pdu []byte) error { l.out <- pdu; return nil }

func (l chanLink) ReadPDU() ([]byte, error) {
	if pdu, ok := <-l.in; ok {
		return pdu, nil
	}
	return nil, io.EOF
}

func connPair(t *testing.T, s nfcsec.Service) (sender, recipient *nfcsec.Conn, senderLink chanLink) {
	a, b := linkPair()
	config := noiseConfig(t, 2)
	responded := make(chan error)
	go func() {
		var err error
		recipient, err = nfcsec.Respond(b, s, config)
		responded <- err
	}()
	sender, err := nfcsec.Initiate(a, s, noiseConfig(t, 1))
	if err := errors.Join(err, <-responded); err != nil {
		t.Fatal(err)
	}
	return sender, recipient, a
}

func TestConnNeverEndsInEOF(t *testing.T) {
	for want, end := range map[error]func(*nfcsec.Conn, chanLink){
		nfcsec.ErrTerminated: func(c *nfcsec.Conn, _ chanLink) { c.Close() },
		nfcsec.ErrLinkDown:   func(_ *nfcsec.Conn, l chanLink) { close(l.out) },
	} {
		a, b, link := connPair(t, nfcsec.SCH)
		if err := a.Send([]byte("hello")); err != nil {
			t.Fatal(err)
		}
		end(a, link)
		if got, err := b.Receive(); string(got) != "hello" || err != nil {
			t.Fatalf("Receive = %q, %v", got, err)
		}
		_, err := b.Receive()
		for _, err := range []error{err, b.Send(nil)} { // The error sticks.
			if !errors.Is(err, want) || errors.Is(err, io.EOF) {
				t.Errorf("got %v, want %v", err, want)
			}
		}
	}
}

func TestConnSecret(t *testing.T) {
	a, b, _ := connPair(t, nfcsec.SSE)
	if err := a.Close(); err != nil {
		t.Fatal(err)
	}
	if len(a.Secret()) != 32 || !bytes.Equal(a.Secret(), b.Secret()) {
		t.Error("the secrets differ")
	}
}
