package hybrid

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"golang.org/x/crypto/chacha20"
)

// keys are what one channel derives from a pair key.
type keys struct {
	all                          []byte // holds the others
	send, receive                stream
	naming, mixing, confirmation []byte
}

// A stream encrypts one direction. It adds no tag, since the channel authenticates each packet.
type stream struct {
	key     []byte
	packets uint64
}

func expand(secret, salt []byte, label string, n int) []byte {
	key, err := hkdf.Key(sha256.New, secret, salt, "nfcsecd/1 "+label, n)
	if err != nil {
		panic(err) // It refuses only lengths that this package does not use.
	}
	return key
}

func derive(k Key, t Transcript) *keys {
	const n = chacha20.KeySize
	all := expand(k[:], t.Binding, "channel keys", 4*n+confirmationLen)
	d := &keys{all: all, send: stream{key: all[:n]}, receive: stream{key: all[n : 2*n]}, naming: all[2*n : 3*n], mixing: all[3*n : 4*n], confirmation: all[4*n:]}
	if !t.Sender {
		d.send, d.receive = d.receive, d.send
	}
	return d
}

func (k *keys) name(sender bool, packet []byte) []byte {
	mac, role := hmac.New(sha256.New, k.naming), []byte{0}
	if sender {
		role[0] = 1
	}
	mac.Write(append(role, packet...))
	return mac.Sum(nil)[:NameLen]
}

func (s *stream) apply(b []byte) {
	var nonce [chacha20.NonceSize]byte
	binary.LittleEndian.PutUint64(nonce[4:], s.packets)
	cipher, err := chacha20.NewUnauthenticatedCipher(s.key, nonce[:])
	if err != nil {
		panic(err) // The key and the nonce have fixed lengths.
	}
	cipher.XORKeyStream(b, b)
	s.packets++
}

// Seal encrypts the next packet in place. Once a key is proposed, one may be sealed for Name.
func (c *Channel) Seal(packet []byte) { c.keys.send.apply(packet) }

// Open decrypts the peer's next packet in place.
func (c *Channel) Open(packet []byte) { c.keys.receive.apply(packet) }

// Mix returns a secret that depends on the pair key as well as on the given one, and a binding
// that is equal on two sides only if that secret is.
func (c *Channel) Mix(secret, binding []byte) (mixed, mixedBinding []byte) {
	both := expand(slices.Concat(secret, c.keys.mixing), binding, "mixed secret", len(secret)+len(binding))
	return both[:len(secret):len(secret)], both[len(secret):]
}
