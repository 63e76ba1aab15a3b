// Package xcbc is AES-XCBC-MAC (RFC 3566), which Go lacks. With a 16-byte key,
// its whole output is AES-XCBC-PRF-128 (RFC 4434).
package xcbc

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"slices"
)

// Size is the length of a key and of a result.
const Size = aes.BlockSize

// A Key has been expanded into the three subkeys.
type Key struct {
	chain         cipher.Block
	whole, padded [Size]byte // masks for the last block
}

// New expands key.
func New(key *[Size]byte) *Key {
	master := Block(key)
	var k1 [Size]byte
	defer clear(k1[:])
	k := new(Key)
	for i, subkey := range []*[Size]byte{&k1, &k.whole, &k.padded} {
		master.Encrypt(subkey[:], bytes.Repeat([]byte{byte(i + 1)}, Size))
	}
	k.chain = Block(&k1)
	return k
}

// Block returns AES-128 under key.
func Block(key *[Size]byte) cipher.Block {
	block, _ := aes.NewCipher(key[:]) // It fails only for other lengths.
	return block
}

// Sum authenticates the concatenation of parts.
func (k *Key) Sum(parts ...[]byte) (sum [Size]byte) {
	message := slices.Concat(parts...)
	defer clear(message)
	rest := message
	for ; len(rest) > Size; rest = rest[Size:] {
		subtle.XORBytes(sum[:], sum[:], rest)
		k.chain.Encrypt(sum[:], sum[:])
	}
	mask := &k.whole
	if subtle.XORBytes(sum[:], sum[:], rest) < Size {
		sum[len(rest)] ^= 0x80
		mask = &k.padded
	}
	subtle.XORBytes(sum[:], sum[:], mask[:])
	k.chain.Encrypt(sum[:], sum[:])
	return sum
}

// Wipe destroys what can be: crypto/aes has no way to erase its key schedule.
func (k *Key) Wipe() { *k = Key{} }
