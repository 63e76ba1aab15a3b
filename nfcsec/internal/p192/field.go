package p192

import (
	"encoding/hex"
	"math/bits"

	"filippo.io/bigmod"
)

// An element is a number modulo p, in bigmod's little-endian limbs. Being a
// value, it leaves no copies on the heap.
type element [8 * Size / bits.UintSize]uint

// The curve is y² = x³ - 3x + b (FIPS 186-4, D.1.2.1).
var (
	prime = modulus("fffffffffffffffffffffffffffffffeffffffffffffffff")
	order = modulus("ffffffffffffffffffffffff99def836146bc9b1b4d22831")

	one    = element{1}
	curveB = constant("64210519e59c80e70fa7e9ab72243049feb8deecc146b9b1")
	base   = point{
		constant("188da80eb03090f67cbf20eb43a18800f4ff0afd82ff1012"),
		constant("07192b95ffc8da78631011ed6b24cdd573f977a11e794811"),
		one,
	}

	inverseExponent = unhex("fffffffffffffffffffffffffffffffefffffffffffffffd") // p - 2
	rootExponent    = unhex("3fffffffffffffffffffffffffffffffc000000000000000") // (p + 1) / 4
)

func unhex(s string) []byte {
	b, _ := hex.DecodeString(s) // The tests check every constant.
	return b
}

func modulus(s string) *bigmod.Modulus {
	m, _ := bigmod.NewModulus(unhex(s))
	return m
}

func constant(s string) element {
	e, _ := parseElement(unhex(s))
	return e
}

// parseElement refuses a number that is not below p.
func parseElement(b []byte) (e element, ok bool) {
	n, err := bigmod.NewNat().SetBytes(b, prime)
	if err != nil {
		return e, false
	}
	return element(n.Bits()), true
}

// A field does arithmetic in constant time, in two registers of bigmod's.
type field struct{ x, y *bigmod.Nat }

func newField() field {
	return field{bigmod.NewNat().ExpandFor(prime), bigmod.NewNat().ExpandFor(prime)}
}

func (f field) load(a, b element) {
	copy(f.x.Bits(), a[:])
	copy(f.y.Bits(), b[:])
}

func (f field) wipe() { f.load(element{}, element{}) }

func (f field) add(a, b element) element { f.load(a, b); return element(f.x.Add(f.y, prime).Bits()) }
func (f field) sub(a, b element) element { f.load(a, b); return element(f.x.Sub(f.y, prime).Bits()) }
func (f field) mul(a, b element) element { f.load(a, b); return element(f.x.Mul(f.y, prime).Bits()) }

func (f field) triple(a element) element { return f.add(a, f.add(a, a)) }

func (f field) power(a element, exponent []byte) element {
	f.load(a, a)
	return element(f.x.Exp(f.y, exponent, prime).Bits())
}

func (f field) bytes(a element) []byte {
	f.load(a, a)
	return f.x.Bytes(prime)
}

// swap exchanges a and b if bit is 1, without a branch.
func swap(a, b *element, bit uint) {
	for i := range a {
		difference := (a[i] ^ b[i]) & -bit
		a[i] ^= difference
		b[i] ^= difference
	}
}
