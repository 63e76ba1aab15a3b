package cert

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"
)

const (
	namespace = "revocation@nfcsec.org"

	// A revocation's message is the ID, the serial number and the time of signing.
	idLen, subjectLen, messageLen = 32, 40, 48
)

var errBadRevocation = errors.New("the revocation is damaged, or is not signed by this fleet's owner")

// A Revocation ends a certificate, and every earlier one of that device and owner. It must
// not be changed.
type Revocation struct {
	ID     string
	UpTo   time.Time // when the certificate was signed
	Signed time.Time
	Raw    []byte
}

// Revoke returns the revocation of a certificate.
func Revoke(c *Certificate, now time.Time, signer ssh.Signer) (Revocation, error) {
	if owner := Owner(signer.PublicKey().Marshal()); owner != c.Owner {
		return Revocation{}, fmt.Errorf("the certificate was signed by %v, and this key is %v; give the key that signed it", c.Owner, owner)
	}
	message, _ := hex.DecodeString(c.ID)
	for _, t := range []time.Time{c.Signed, now} {
		message = binary.BigEndian.AppendUint64(message, uint64(t.UnixNano()))
	}
	signature, err := sshsig.Sign(bytes.NewReader(message), signer, sshsig.HashSHA512, namespace)
	if err != nil {
		return Revocation{}, fmt.Errorf("the key did not sign: %w", err)
	}
	return ParseRevocation(append(message, ssh.Marshal(signature.Signature)...), c.Owner)
}

// ParseRevocation reads a revocation in its wire form, and checks that owner has signed it.
func ParseRevocation(raw []byte, owner Owner) (Revocation, error) {
	r, err := ParseCheckedRevocation(raw)
	key, keyErr := ssh.ParsePublicKey([]byte(owner))
	signature := new(ssh.Signature)
	if err != nil || keyErr != nil || ssh.Unmarshal(raw[messageLen:], signature) != nil || checkHash(signature) != nil {
		return Revocation{}, errBadRevocation
	}
	// Only the signatures of hardware tokens go on after the signature proper.
	padded := len(signature.Rest) > 0 && !strings.HasPrefix(key.Type(), "sk-")
	envelope := &sshsig.Signature{PublicKey: key, Namespace: namespace, Signature: signature}
	if padded || sshsig.Verify(bytes.NewReader(raw[:messageLen]), envelope, key, sshsig.HashSHA512, namespace) != nil {
		return Revocation{}, errBadRevocation
	}
	return r, nil
}

// ParseCheckedRevocation is ParseRevocation without the cost of the signature, for what has
// passed it before.
func ParseCheckedRevocation(raw []byte) (Revocation, error) {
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
