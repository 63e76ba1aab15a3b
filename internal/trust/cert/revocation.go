package cert

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"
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

	tag Tag
}

// aliasOf returns what stands in the place of the ID in a revocation that ends one certificate alone.
// To an older release, that revocation is one of a device which it never meets.
func aliasOf(t Terms) string {
	id, _ := hex.DecodeString(t.ID) // It is well formed.
	serial := binary.BigEndian.AppendUint64(nil, uint64(t.Signed.UnixNano()))
	sum := sha256.Sum256(slices.Concat([]byte("nfcsecd/1 one certificate"), id, serial))
	return hex.EncodeToString(sum[:])
}

// Revoke returns the revocation of a certificate. If the certificate is from the future, the
// revocation ends that one alone, or else it would end every correct one until that date.
func Revoke(c *Certificate, now time.Time, signer ssh.Signer) (Revocation, error) {
	key := FleetKey(signer.PublicKey().Marshal())
	if key != c.fleetKey {
		return Revocation{}, fmt.Errorf("the certificate was signed by %v, and this key is %v; give the key that signed it", c.fleetKey, key)
	}
	subject := c.ID()
	if IsFuture(c.Signed(), now) {
		subject = c.alias
	}
	message, _ := hex.DecodeString(subject)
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
	sum := sha256.Sum256(raw[:subjectLen])
	return Revocation{hex.EncodeToString(raw[:idLen]), timeAt(idLen), timeAt(subjectLen), bytes.Clone(raw), Tag(sum[:])}, nil
}

// A Tag is the same for all revocations of one certificate.
type Tag [8]byte

// Tag returns that of r.
func (r Revocation) Tag() Tag { return r.tag }

// Rank orders revocations by the second of their signing, and then by the start of their tags.
func (r Revocation) Rank() uint64 {
	second := min(max(r.Signed.Unix(), 0), math.MaxUint32)
	return uint64(second)<<32 | uint64(binary.BigEndian.Uint32(r.tag[:]))
}
