package noise

import (
	"crypto/ecdh"
	"crypto/subtle"
	"errors"
	"io"

	"github.com/flynn/noise"
)

// x25519 is noise.DH25519 for one handshake, at half the cost. That one works out this
// side's public key again in every key agreement.
type x25519 struct{ own []*ecdh.PrivateKey }

func keyPair(key *ecdh.PrivateKey) noise.DHKey {
	return noise.DHKey{Private: key.Bytes(), Public: key.PublicKey().Bytes()}
}

func (*x25519) DHLen() int     { return keyLen }
func (*x25519) DHName() string { return noise.DH25519.DHName() }

func (x *x25519) GenerateKeypair(random io.Reader) (noise.DHKey, error) {
	var private [keyLen]byte
	defer clear(private[:])
	if _, err := io.ReadFull(random, private[:]); err != nil {
		return noise.DHKey{}, err
	}
	key, err := ecdh.X25519().NewPrivateKey(private[:])
	if err != nil {
		return noise.DHKey{}, err
	}
	x.own = append(x.own, key)
	return keyPair(key), nil
}

func (x *x25519) DH(private, public []byte) ([]byte, error) {
	peer, err := ecdh.X25519().NewPublicKey(public)
	if err != nil {
		return nil, err
	}
	for _, key := range x.own {
		own := key.Bytes()
		matches := subtle.ConstantTimeCompare(own, private) == 1
		if clear(own); matches {
			return key.ECDH(peer)
		}
	}
	return nil, errors.New("noise: the private key is not of this handshake")
}
