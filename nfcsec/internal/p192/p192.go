// Package p192 is ECDH on NIST P-192, which Go lacks in constant time. No branch
// and no memory index depends on a private key.
package p192

import (
	"errors"
	"io"

	"filippo.io/bigmod"
)

const (
	// Size is the length of a private key and of a shared secret.
	Size = 24

	// PublicSize is the length of a compressed point (SEC 1, 2.3.3).
	PublicSize = 1 + Size

	evenPrefix = 2

	// A draw is out of range once in 2^97, so this many mean a broken source.
	maxDraws = 4
)

// Why a public key is refused.
var (
	ErrEncoding = errors.New("p192: not a compressed point")
	ErrRange    = errors.New("p192: x is not below p")
	ErrOffCurve = errors.New("p192: x is not on the curve")
)

// A PrivateKey is a big-endian scalar from 1 to n - 1.
type PrivateKey [Size]byte

// GenerateKey draws a key from rand.
func GenerateKey(rand io.Reader) (*PrivateKey, error) {
	k := new(PrivateKey)
	for range maxDraws {
		if _, err := io.ReadFull(rand, k[:]); err != nil {
			return nil, err
		}
		if d, err := bigmod.NewNat().SetBytes(k[:], order); err == nil && d.IsZero() == 0 {
			clear(d.Bits())
			return k, nil
		}
	}
	return nil, errors.New("p192: the random source gives no usable key")
}

// Public returns the compressed public key.
func (k *PrivateKey) Public() []byte {
	f := newField()
	defer f.wipe()
	x, y := f.affine(f.multiply(k, base))
	return append([]byte{evenPrefix | byte(y[0]&1)}, f.bytes(x)...)
}

// ECDH validates a peer's public key and returns the shared x coordinate. The
// group has prime order, so any point on the curve is safe to use.
func (k *PrivateKey) ECDH(public []byte) ([]byte, error) {
	f := newField()
	defer f.wipe()
	peer, err := f.decompress(public)
	if err != nil {
		return nil, err
	}
	x, _ := f.affine(f.multiply(k, peer))
	return f.bytes(x), nil
}

// A point is in projective coordinates. The identity is (0, 1, 0).
type point struct{ x, y, z element }

func (f field) decompress(b []byte) (point, error) {
	if len(b) != PublicSize || b[0]&^1 != evenPrefix {
		return point{}, ErrEncoding
	}
	x, ok := parseElement(b[1:])
	if !ok {
		return point{}, ErrRange
	}
	square := f.add(f.sub(f.mul(x, f.mul(x, x)), f.triple(x)), curveB)
	y := f.power(square, rootExponent) // p is 3 modulo 4
	if f.mul(y, y) != square {
		return point{}, ErrOffCurve
	}
	if byte(y[0]&1) != b[0]&1 {
		y = f.sub(element{}, y)
	}
	return point{x, y, one}, nil
}

func (f field) affine(p point) (x, y element) {
	inverse := f.power(p.z, inverseExponent)
	return f.mul(p.x, inverse), f.mul(p.y, inverse)
}

// multiply is a Montgomery ladder: the same two additions for every bit.
func (f field) multiply(k *PrivateKey, p point) point {
	low, high := point{y: one}, p
	for i := range 8 * Size {
		bit := uint(k[i/8] >> (7 - i%8) & 1)
		swapPoints(&low, &high, bit)
		low, high = f.addPoints(low, low), f.addPoints(low, high)
		swapPoints(&low, &high, bit)
	}
	return low
}

func swapPoints(p, q *point, bit uint) {
	swap(&p.x, &q.x, bit)
	swap(&p.y, &q.y, bit)
	swap(&p.z, &q.z, bit)
}

// addPoints is the complete addition law of Renes, Costello and Batina for
// a = -3. It has no special case, not for doubling and not for the identity.
func (f field) addPoints(p, q point) point {
	xx, yy, zz := f.mul(p.x, q.x), f.mul(p.y, q.y), f.mul(p.z, q.z)
	xy := f.add(f.mul(p.x, q.y), f.mul(q.x, p.y))
	yz := f.add(f.mul(p.y, q.z), f.mul(q.y, p.z))
	xz := f.add(f.mul(p.x, q.z), f.mul(q.x, p.z))

	u := f.triple(f.sub(f.mul(curveB, zz), xz))
	v := f.triple(f.sub(f.sub(f.mul(curveB, xz), xx), f.triple(zz)))
	w := f.triple(f.sub(xx, zz))
	sum, difference := f.add(yy, u), f.sub(yy, u)
	return point{
		x: f.sub(f.mul(xy, difference), f.mul(yz, v)),
		y: f.add(f.mul(sum, difference), f.mul(w, v)),
		z: f.add(f.mul(yz, sum), f.mul(xy, w)),
	}
}
