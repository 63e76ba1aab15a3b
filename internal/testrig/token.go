package testrig

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"io"
	"slices"
	"testing"

	"golang.org/x/crypto/ssh"
)

// The flags in a FIDO token's signature.
const (
	Touched  = 0x01
	Verified = 0x04
)

const tokenApplication = "ssh:fleet"

// A token signs as a FIDO token does. See OpenSSH's PROTOCOL.u2f.
type token struct {
	ordinary ssh.Signer
	public   ssh.PublicKey
	flags    byte
}

// NewToken returns a key of the type ssh.KeyAlgoSKED25519 or ssh.KeyAlgoSKECDSA256, whose
// signatures have these flags.
func NewToken(t testing.TB, keyType string, flags byte) ssh.Signer {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	_, edwards, err := ed25519.GenerateKey(rand.Reader)
	check(err)
	ordinary, err := ssh.NewSignerFromKey(edwards)
	check(err)
	if keyType == ssh.KeyAlgoSKECDSA256 {
		nist, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		check(err)
		ordinary, err = ssh.NewSignerFromKey(nist)
		check(err)
	}
	var wire struct {
		Type   string
		Fields []byte `ssh:"rest"`
	}
	check(ssh.Unmarshal(ordinary.PublicKey().Marshal(), &wire))
	wire.Type = keyType
	application := ssh.Marshal(struct{ Name string }{tokenApplication})
	public, err := ssh.ParsePublicKey(append(ssh.Marshal(wire), application...))
	check(err)
	return token{ordinary, public, flags}
}

func (k token) PublicKey() ssh.PublicKey { return k.public }

func (k token) Sign(random io.Reader, data []byte) (*ssh.Signature, error) {
	applicationHash := sha256.Sum256([]byte(tokenApplication))
	dataHash := sha256.Sum256(data)
	trailer := []byte{k.flags, 0, 0, 0, 1}
	signature, err := k.ordinary.Sign(random, slices.Concat(applicationHash[:], trailer, dataHash[:]))
	if err != nil {
		return nil, err
	}
	return &ssh.Signature{Format: k.public.Type(), Blob: signature.Blob, Rest: trailer}, nil
}
