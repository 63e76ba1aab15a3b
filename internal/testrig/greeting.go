package testrig

import (
	"bytes"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"

	"golang.org/x/crypto/chacha20"
)

// The fields of a greeting that tests look for.
const (
	FieldKey     = 2
	FieldUnheard = 3
	FieldPacket  = 4
)

// A Greeting is one of today's version, read as docs/protocol.md says.
type Greeting struct {
	Head   []byte // up to the end of the offers
	Fields map[byte][]byte
}

// ParseGreeting panics if b is malformed.
func ParseGreeting(b []byte) Greeting {
	const count, offerLen = 25, 18
	b = bytes.Clone(b)
	end := count + 1 + int(b[count])*offerLen
	g := Greeting{b[:end:end], map[byte][]byte{}}
	for b = b[end:]; len(b) > 0 && b[0] != 0; b = b[2+int(b[1]):] {
		if b[0] == FieldPacket {
			g.Fields[FieldPacket] = b[1:]
			break
		}
		g.Fields[b[0]] = b[2:][:b[1]:b[1]]
	}
	return g
}

// Encode is the reverse of ParseGreeting.
func (g Greeting) Encode() []byte {
	b := g.Head
	for _, typ := range slices.Sorted(maps.Keys(g.Fields)) {
		if b = append(b, typ); typ != FieldPacket {
			b = append(b, byte(len(g.Fields[typ])))
		}
		b = append(b, g.Fields[typ]...)
	}
	return b
}

// ChannelKeys are what one SCH derives from a pair key.
type ChannelKeys []byte

// NewChannelKeys derives them as docs/protocol.md says.
func NewChannelKeys(pairKey, binding []byte) ChannelKeys {
	keys, _ := hkdf.Key(sha256.New, pairKey, binding, "nfcsecd/1 channel keys", 144) // That length is allowed.
	return keys
}

// Name returns what a side's greeting has as the name of these keys.
func (k ChannelKeys) Name(g Greeting, sender bool) []byte {
	mac := hmac.New(sha256.New, k[64:96])
	mac.Write(append([]byte{map[bool]byte{true: 1}[sender]}, g.Fields[FieldPacket]...))
	return mac.Sum(nil)[:8]
}

// Names reports whether it has.
func (k ChannelKeys) Names(g Greeting, sender bool) bool {
	return bytes.Equal(k.Name(g, sender), g.Fields[FieldKey])
}

// Confirmation is what ends the Sender's part of an exchange.
func (k ChannelKeys) Confirmation() []byte { return k[128:] }

// Open returns a side's sealed packet with the given number, decrypted.
func (k ChannelKeys) Open(packet []byte, sender bool, number uint64) []byte {
	key, plain := map[bool][]byte{true: k[:32], false: k[32:64]}[sender], bytes.Clone(packet)
	cipher, _ := chacha20.NewUnauthenticatedCipher(key, binary.LittleEndian.AppendUint64(make([]byte, 4), number)) // The lengths are right.
	cipher.XORKeyStream(plain[1:], plain[1:])
	return plain
}
