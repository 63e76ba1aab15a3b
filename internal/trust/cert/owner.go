package cert

import (
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"

	"golang.org/x/crypto/ssh"
)

// minRSABits is the size of the smallest RSA key that may own a fleet.
const minRSABits = 2048

// An Owner is the public key that signs for a fleet, in SSH's wire form.
type Owner string

// NewOwner refuses a key that is too weak to own a fleet.
func NewOwner(key ssh.PublicKey) (Owner, error) {
	const cure = "; make a key with ssh-keygen -t ed25519"
	switch key.Type() {
	case ssh.KeyAlgoED25519, ssh.KeyAlgoECDSA256, ssh.KeyAlgoECDSA384, ssh.KeyAlgoECDSA521, ssh.KeyAlgoSKED25519, ssh.KeyAlgoSKECDSA256:
	case ssh.KeyAlgoRSA:
		parsed, err := ssh.ParsePublicKey(key.Marshal()) // A key from an agent does not show its size.
		if err != nil || parsed.(ssh.CryptoPublicKey).CryptoPublicKey().(*rsa.PublicKey).N.BitLen() < minRSABits {
			return "", fmt.Errorf("the owner's RSA key has under %d bits"+cure, minRSABits)
		}
	default:
		return "", fmt.Errorf("a key of the type %.60q cannot own a fleet"+cure, key.Type())
	}
	return Owner(key.Marshal()), nil
}

// String returns the fingerprint, as ssh-keygen -l prints it.
func (o Owner) String() string {
	sum := sha256.Sum256([]byte(o))
	return "SHA256:" + base64.RawStdEncoding.EncodeToString(sum[:])
}

func checkHash(signature *ssh.Signature) error {
	if signature.Format == ssh.KeyAlgoRSA {
		return errors.New("it is signed with SHA-1, which can be forged; sign it again with nfcsec fleet sign")
	}
	return nil
}
