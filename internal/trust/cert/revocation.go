package cert

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"
)

const (
	namespace = "revocation@nfcsec.org"

	// A revocation's message is the ID, the serial number and the time of signing.
	idLen, subjectLen, messageLen = 32, 40, 48
)

var errBadRevocation = errors.New("the revocation is damaged, or is not signed by this fleet's key")

// A Revocation ends a certificate, and every earlier one of that device and fleet. It must
// not be changed.
type Revocation struct {
	ID     string
	UpTo   time.Time // when the certificate was signed
	Signed time.Time
	Raw    []byte
}

// Revoke returns the revocation of a certificate.
func Revoke(c *Certificate, now time.Time, signer ssh.Signer) (Revocation, error) {
	key := FleetKey(signer.PublicKey().Marshal())
	if key != c.fleetKey {
		return Revocation{}, fmt.Errorf("the certificate was signed by %v, and this key is %v; give the key that signed it", c.fleetKey, key)
	}
	message, _ := hex.DecodeString(c.ID())
	for _, t := range []time.Time{c.Signed(), now} {
		message = binary.BigEndian.AppendUint64(message, uint64(t.UnixNano()))
	}
	signature, err := sshsig.Sign(bytes.NewReader(message), signer, sshsig.HashSHA512, namespace)
	if err != nil {
		return Revocation{}, fmt.Errorf("the key did not sign: %w", err)
	}
	return ParseRevocation(append(message, ssh.Marshal(signature.Signature)...), c.fleetKey)
}

// ParseRevocation reads a revocation in its wire form, and checks that fleetKey has signed it.
func ParseRevocation(raw []byte, fleetKey FleetKey) (Revocation, error) {
	r, err := ParseStoredRevocation(raw)
	if err != nil || !fleetKey.hasSigned(raw[:messageLen], raw[messageLen:]) {
		return Revocation{}, errBadRevocation
	}
	return r, nil
}

// ParseStoredRevocation is ParseRevocation without the cost of the signature, for what
// passed that check before it was stored. A revocation gives no peer anything.
func ParseStoredRevocation(raw []byte) (Revocation, error) {
	if len(raw) <= messageLen || len(raw) > MaxLen {
		return Revocation{}, errBadRevocation
	}
	timeAt := func(i int) time.Time { return time.Unix(0, int64(binary.BigEndian.Uint64(raw[i:]))).UTC() }
	return Revocation{hex.EncodeToString(raw[:idLen]), timeAt(idLen), timeAt(subjectLen), bytes.Clone(raw)}, nil
}

// A Tag is the same for all revocations of one certificate.
type Tag [8]byte

// Tag returns that of r.
func (r Revocation) Tag() Tag {
	sum := sha256.Sum256(r.Raw[:subjectLen])
	return Tag(sum[:])
}
