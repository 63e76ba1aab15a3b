package p192

import (
	"bytes"
	"crypto/elliptic"
	"errors"
	"fmt"
	"math/big"
	"math/rand/v2"
	"testing"
)

func number(s string) *big.Int {
	n, _ := new(big.Int).SetString(s, 0)
	return n
}

// oracle is variable-time, and has its own copy of the constants.
var oracle = &elliptic.CurveParams{
	BitSize: 192,
	P:       number("6277101735386680763835789423207666416083908700390324961279"),
	N:       number("6277101735386680763835789423176059013767194773182842284081"),
	B:       number("0x64210519e59c80e70fa7e9ab72243049feb8deecc146b9b1"),
	Gx:      number("0x188da80eb03090f67cbf20eb43a18800f4ff0afd82ff1012"),
	Gy:      number("0x07192b95ffc8da78631011ed6b24cdd573f977a11e794811"),
}

func fixed(n *big.Int) []byte { return n.FillBytes(make([]byte, Size)) }

// agree checks k's public key and its secret with (x, y), and returns that public key.
func agree(t *testing.T, k *PrivateKey, x, y *big.Int) (_, _ *big.Int) {
	t.Helper()
	px, py := oracle.ScalarBaseMult(k[:]) //nolint:staticcheck // It is the only other P-192.
	if got, want := k.Public(), elliptic.MarshalCompressed(oracle, px, py); !bytes.Equal(got, want) {
		t.Fatalf("the public key of %x is %x, want %x", *k, got, want)
	}
	want, _ := oracle.ScalarMult(x, y, k[:]) //nolint:staticcheck
	if got, err := k.ECDH(elliptic.MarshalCompressed(oracle, x, y)); err != nil || !bytes.Equal(got, fixed(want)) {
		t.Fatalf("the secret of %x is %x, %v; want %x", *k, got, err, want)
	}
	return px, py
}

func TestSeededScalars(t *testing.T) {
	for seed := range byte(2) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			random := rand.NewChaCha8([32]byte{seed})
			x, y := oracle.Gx, oracle.Gy
			rounds := 1000
			if testing.Short() {
				rounds = 50
			}
			for range rounds {
				k, err := GenerateKey(random)
				if err != nil {
					t.Fatal(err)
				}
				px, py := oracle.ScalarMult(x, y, k[:]) //nolint:staticcheck
				if got, err := k.ECDH(elliptic.MarshalCompressed(oracle, x, y)); err != nil || !bytes.Equal(got, fixed(px)) {
					t.Fatalf("%x times x = %x is %x, %v; want %x", *k, x, got, err, px)
				}
				x, y = px, py
			}
		})
	}
}

func TestEdgeScalars(t *testing.T) {
	x, y := oracle.Gx, oracle.Gy
	for _, bit := range []uint{0, 1, 2, 31, 32, 63, 64, 65, 127, 128, 190, 191} {
		power := new(big.Int).Lsh(big.NewInt(1), bit)
		allOnes := new(big.Int).Sub(power, big.NewInt(1))
		for _, d := range []*big.Int{power, allOnes, new(big.Int).Sub(oracle.N, power), new(big.Int).Rsh(oracle.N, bit+1)} {
			if d.Sign() > 0 {
				x, y = agree(t, (*PrivateKey)(fixed(d)), x, y)
			}
		}
	}
}

// The vectors are NIST's, from CAVS 11.0.
func TestKnownAnswers(t *testing.T) {
	for _, v := range []struct{ d, peer, z string }{
		{"a5b4bbad57f101ca48021cb7440cd681a9d40cd51b99d917", "03f7b5061fb557e516c50abf541d97dbfd76ca7172b22cf590", "26382468d721761e14a87dc3bee67340095c6455962d1ba3"},
		{"deb074e873f5d617bdf26e23ee150cf75659a3dc4cd95c0f", "036180c6c2aebdd22ed4e80014971792d21fe8f58c832ffb58", "04e1e36b33758fef8ed96b42e3bcb2ed5ffc02219b91de45"},
	} {
		if z, err := (*PrivateKey)(unhex(v.d)).ECDH(unhex(v.peer)); err != nil || !bytes.Equal(z, unhex(v.z)) {
			t.Errorf("got %x, %v; want %s", z, err, v.z)
		}
	}
}

func TestBadPublicKeys(t *testing.T) {
	k := &PrivateKey{Size - 1: 7}
	check := func(public []byte, want error) {
		t.Helper()
		if _, err := k.ECDH(public); !errors.Is(err, want) {
			t.Errorf("%x gave %v, want %v", public, err, want)
		}
	}
	for prefix := range 256 {
		if prefix != 2 && prefix != 3 {
			check(append([]byte{byte(prefix)}, fixed(oracle.Gx)...), ErrEncoding)
		}
	}
	check(nil, ErrEncoding)
	check([]byte{0}, ErrEncoding)
	check(append(k.Public(), 0), ErrEncoding)
	for i := range int64(50) {
		check(append([]byte{2}, fixed(new(big.Int).Add(oracle.P, big.NewInt(i)))...), ErrRange)
		public, want := append([]byte{2}, fixed(big.NewInt(i))...), ErrOffCurve
		if x, _ := elliptic.UnmarshalCompressed(oracle, public); x != nil {
			want = nil
		}
		check(public, want)
	}
}

func TestKeysOutOfRangeAreRedrawn(t *testing.T) {
	valid := fixed(big.NewInt(5))
	k, err := GenerateKey(bytes.NewReader(bytes.Join([][]byte{make([]byte, Size), fixed(oracle.N), valid}, nil)))
	if err != nil || !bytes.Equal(k[:], valid) {
		t.Errorf("got %x, %v", k, err)
	}
	if _, err := GenerateKey(bytes.NewReader(make([]byte, 1000))); err == nil {
		t.Error("a source of zeros gave a key")
	}
}
