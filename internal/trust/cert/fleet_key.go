package cert

import (
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"fmt"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// The sizes of an RSA fleet key. No certificate of a larger key fits in MaxLen.
const minRSABits, maxRSABits = 2048, 15360

// A FleetKey is the public key that signs for a fleet, in SSH's wire form.
type FleetKey string

// NewFleetKey refuses a key that is too weak for a fleet, or too long.
func NewFleetKey(key ssh.PublicKey) (FleetKey, error) {
	switch key.Type() {
	case ssh.KeyAlgoED25519, ssh.KeyAlgoECDSA256, ssh.KeyAlgoECDSA384, ssh.KeyAlgoECDSA521, ssh.KeyAlgoSKED25519, ssh.KeyAlgoSKECDSA256:
	case ssh.KeyAlgoRSA:
		if err := checkRSASize(key); err != nil {
			return "", err
		}
	default:
		return "", UnfitKeyType(key.Type())
	}
	return FleetKey(key.Marshal()), nil
}

func checkRSASize(key ssh.PublicKey) error {
	parsed, err := ssh.ParsePublicKey(key.Marshal()) // A key from an agent does not show its size.
	if err != nil {
		return needsAnotherKey("the RSA key is damaged")
	}
	bits := parsed.(ssh.CryptoPublicKey).CryptoPublicKey().(*rsa.PublicKey).N.BitLen()
	switch {
	case bits < minRSABits:
		return needsAnotherKey(fmt.Sprintf("the RSA key has under %d bits", minRSABits))
	case bits > maxRSABits:
		return needsAnotherKey(fmt.Sprintf("the RSA key has over %d bits, so its certificates would have over %d bytes", maxRSABits, MaxLen))
	}
	return nil
}

// UnfitKeyType returns the refusal of a key whose type, in SSH's words, no fleet key can have.
func UnfitKeyType(keyType string) error {
	return needsAnotherKey(fmt.Sprintf("a key of the type %.60q cannot be a fleet key", keyType))
}

func needsAnotherKey(cause string) error {
	return fault.New(fault.BadRequest, cause).Advise("make a key with ssh-keygen -t ed25519")
}

// String returns the fingerprint, as ssh-keygen -l prints it.
func (k FleetKey) String() string {
	sum := sha256.Sum256([]byte(k))
	return "SHA256:" + base64.RawStdEncoding.EncodeToString(sum[:])
}

func checkHash(signature *ssh.Signature) error {
	if signature.Format == ssh.KeyAlgoRSA {
		return needsSigning("it is signed with SHA-1, which can be forged")
	}
	return nil
}
