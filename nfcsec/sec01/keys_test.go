package sec01

import (
	"bytes"
	"crypto/cipher"
	"crypto/rand"
	"errors"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

func TestSequenceNumbersRunOut(t *testing.T) {
	a, b := newKeys(nfcsec.SCH, &material{}, nil), newKeys(nfcsec.SCH, &material{}, nil)
	first, _ := newKeys(nfcsec.SCH, &material{}, nil).Seal(nil, nil)
	a.snv, b.snv = 1<<24-2, 1<<24-2
	last, err := a.Seal(nil, []byte("last"))
	if got, openErr := b.Open(last); err != nil || openErr != nil || string(got) != "last" {
		t.Fatalf("got %q, %v, %v", got, err, openErr)
	}
	if _, err := b.Seal(nil, nil); !errors.Is(err, nfcsec.ErrExhausted) {
		t.Errorf("Seal = %v", err)
	}
	if _, err := b.Open(first); !errors.Is(err, errSequence) {
		t.Errorf("after the last SN, the first gave %v", err)
	}
}

func TestCounterCarriesAsCTRDoes(t *testing.T) {
	k := newKeys(nfcsec.SCH, &material{iv: [16]byte(bytes.Repeat([]byte{0xff}, 16))}, nil)
	want := make([]byte, 300*16+16)
	cipher.NewCTR(k.cipher, k.counter[:]).XORKeyStream(want, want)
	k.crypt(make([]byte, 300*16-15))
	if got := k.crypt(make([]byte, 16)); !bytes.Equal(got, want[300*16:]) {
		t.Errorf("block 300 is %x, want %x", got, want[300*16:])
	}
}

func TestAuthenticWrongLengthIsRefused(t *testing.T) {
	k := newKeys(nfcsec.SCH, &material{}, nil)
	sealed := append(appendHeader(nil, 1, 5), "four"...)
	mac := k.mac.Sum(sealed)
	if _, err := k.Open(append(sealed, mac[:macLen]...)); !errors.Is(err, errLength) {
		t.Errorf("Open = %v", err)
	}
}

func TestWipeZeroesKeys(t *testing.T) {
	started, err := New().Start(nfcsec.Params{Service: nfcsec.SSE, Role: nfcsec.Recipient, Rand: rand.Reader})
	if err != nil {
		t.Fatal(err)
	}
	h := started.(*handshake)
	if err := h.Read(nfcsec.TypeActReq, h.local.activation()); err != nil {
		t.Fatal(err)
	}
	k := h.Keys().(*keys)
	secrets := [][]byte{h.private[:], h.material.mk[:], h.material.ke[:], h.material.ki[:], k.secret, k.counter[:]}
	h.Wipe()
	k.Wipe()
	for i, secret := range secrets {
		if len(secret) == 0 || bytes.Count(secret, []byte{0}) != len(secret) {
			t.Errorf("secret %d is %x", i, secret)
		}
	}
}
