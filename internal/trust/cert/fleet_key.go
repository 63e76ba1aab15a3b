package cert

import (
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"fmt"

	"golang.org/x/crypto/ssh"
)

// minRSABits is the size of the smallest RSA key that may be a fleet key.
const minRSABits = 2048

// A FleetKey is the public key that signs for a fleet, in SSH's wire form.
type FleetKey string

// NewOwner refuses a key that is too weak for a fleet.
func NewFleetKey(key ssh.PublicKey) (FleetKey, error) {
	const cure = "; make a key with ssh-keygen -t ed25519"
	switch key.Type() {
	case ssh.KeyAlgoED25519, ssh.KeyAlgoECDSA256, ssh.KeyAlgoECDSA384, ssh.KeyAlgoECDSA521, ssh.KeyAlgoSKED25519, ssh.KeyAlgoSKECDSA256:
	case ssh.KeyAlgoRSA:
		parsed, err := ssh.ParsePublicKey(key.Marshal()) // A key from an agent does not show its size.
		if err != nil || parsed.(ssh.CryptoPublicKey).CryptoPublicKey().(*rsa.PublicKey).N.BitLen() < minRSABits {
			return "", fmt.Errorf("the RSA key has under %d bits"+cure, minRSABits)
		}
	default:
		return "", fmt.Errorf("a key of the type %.60q cannot be a fleet key"+cure, key.Type())
	}
	return FleetKey(key.Marshal()), nil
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
