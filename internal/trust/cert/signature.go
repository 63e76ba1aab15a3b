package cert

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"
)

// A FIDO token's signature ends with one byte of flags and a counter. See OpenSSH's PROTOCOL.u2f.
const (
	tokenTrailerLen = 5
	flagTouched     = 0x01
)

// hasSigned reports whether the key has signed a revocation's message. The signature is in SSH's wire form.
func (k FleetKey) hasSigned(message, rawSignature []byte) bool {
	key, err := ssh.ParsePublicKey([]byte(k))
	if err != nil {
		return false
	}
	signature := new(ssh.Signature)
	if ssh.Unmarshal(rawSignature, signature) != nil || checkHash(signature) != nil {
		return false
	}
	if IsOnToken(key) {
		key = tokenKey{key}
	} else if len(signature.Rest) > 0 {
		return false
	}
	envelope := &sshsig.Signature{PublicKey: key, Namespace: namespace, Signature: signature}
	return sshsig.Verify(bytes.NewReader(message), envelope, key, sshsig.HashSHA512, namespace) == nil
}

// NeedsNoTouch reports whether a FIDO token signed r without a touch. An older daemon cannot
// verify such a revocation, and ends a swap that brings one.
func (r Revocation) NeedsNoTouch() bool {
	var signature ssh.Signature
	err := ssh.Unmarshal(r.Raw[messageLen:], &signature)
	return err == nil && len(signature.Rest) == tokenTrailerLen && signature.Rest[0]&flagTouched == 0
}

// IsOnToken reports whether the private half of a key is on a FIDO token.
func IsOnToken(key ssh.PublicKey) bool {
	return key.Type() == ssh.KeyAlgoSKED25519 || key.Type() == ssh.KeyAlgoSKECDSA256
}

// A tokenKey is a FIDO key whose signatures count with or without a touch, as they do in a
// certificate and for ssh-keygen -Y verify. Package ssh's own Verify insists on a touch.
type tokenKey struct{ ssh.PublicKey }

// Verify checks the token's signature as one that an ordinary key has made of the bytes that a token signs.
func (k tokenKey) Verify(data []byte, signature *ssh.Signature) error {
	if signature.Format != k.Type() || len(signature.Rest) != tokenTrailerLen {
		return errBadRevocation
	}
	ordinary, err := ssh.NewPublicKey(k.PublicKey.(ssh.CryptoPublicKey).CryptoPublicKey())
	if err != nil {
		return err
	}
	// A token's key has the fields of the ordinary key, and then the application.
	fieldsLen := len(ordinary.Marshal()) - len(ordinary.Type()) + len(k.Type())
	var last struct{ Application []byte }
	if err := ssh.Unmarshal(k.Marshal()[fieldsLen:], &last); err != nil {
		return err
	}
	applicationHash := sha256.Sum256(last.Application)
	dataHash := sha256.Sum256(data)
	signed := slices.Concat(applicationHash[:], signature.Rest, dataHash[:])
	return ordinary.Verify(signed, &ssh.Signature{Format: ordinary.Type(), Blob: signature.Blob})
}
