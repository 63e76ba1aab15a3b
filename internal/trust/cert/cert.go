// Package cert has what the owner of a fleet signs: certificates, which are OpenSSH's, and
// revocations. docs/protocol.md gives both formats.
package cert

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

const (
	// MaxLen is the size of a certificate or a revocation, in its wire form.
	MaxLen = 4096

	// idOption holds the device's ID. sshd refuses a critical option that it does not know, so
	// a device's certificate is no login.
	idOption = "device-id@nfcsec.org"

	signAgain = "; make one with nfcsec fleet sign"
)

// Terms are what an owner says of a device.
type Terms struct {
	ID    string
	Name  string
	Allow allow.List
	// Signed is also the serial number, so that an owner need keep no count.
	Signed  time.Time
	Expires time.Time // zero for never
}

// A Certificate is Terms with their owner's signature. It must not be changed.
type Certificate struct {
	Terms
	Owner Owner
	Raw   []byte
}

// Sign returns a certificate with these terms.
func Sign(t Terms, signer ssh.Signer) (*Certificate, error) {
	id, _ := hex.DecodeString(t.ID)
	subject, idErr := ssh.NewPublicKey(ed25519.PublicKey(id)) // The format needs a key, which nothing uses.
	_, ownerErr := NewOwner(signer.PublicKey())
	if err := cmp.Or(ownerErr, idErr); err != nil {
		return nil, err
	}
	c := ssh.Certificate{
		Key: subject, CertType: ssh.UserCert, KeyId: t.Name, ValidPrincipals: t.Allow.Words(),
		Serial: uint64(t.Signed.UnixNano()), ValidAfter: uint64(t.Signed.Unix()), ValidBefore: ssh.CertTimeInfinity,
		Permissions: ssh.Permissions{CriticalOptions: map[string]string{idOption: t.ID}},
	}
	if !t.Expires.IsZero() {
		c.ValidBefore = uint64(t.Expires.Unix())
	}
	if err := c.SignCert(rand.Reader, signer); err != nil {
		return nil, fmt.Errorf("the key did not sign: %w", err)
	}
	return Parse(c.Marshal())
}

// Parse reads a certificate in its wire form, and checks that its Owner has signed it. Whether
// that owner counts, and whether the certificate still holds, is for the caller to say.
func Parse(raw []byte) (*Certificate, error) {
	c, signed, err := decode(raw)
	if err != nil {
		return nil, err
	}
	checker := ssh.CertChecker{SupportedCriticalOptions: []string{idOption}, Clock: func() time.Time { return c.Signed }}
	if checker.CheckCert(signed.ValidPrincipals[0], signed) != nil {
		return nil, errors.New("the certificate's signature is wrong, so it was changed or damaged; copy it again")
	}
	return c, nil
}

// ParseChecked is Parse without the cost of the signature, for what has passed Parse before.
func ParseChecked(raw []byte) (*Certificate, error) {
	c, _, err := decode(raw)
	return c, err
}

func decode(raw []byte) (*Certificate, *ssh.Certificate, error) {
	if len(raw) > MaxLen {
		return nil, nil, fmt.Errorf("the certificate has over %d bytes; sign it with a shorter key or list", MaxLen)
	}
	raw = bytes.Clone(raw)
	key, err := ssh.ParsePublicKey(raw)
	signed, isCertificate := key.(*ssh.Certificate)
	switch {
	case err == nil && !isCertificate:
		return nil, nil, errors.New("this is a public key, and not a certificate" + signAgain)
	case err != nil || !bytes.Equal(signed.Marshal(), raw):
		return nil, nil, errors.New("the certificate is cut short or damaged; copy it again")
	}
	terms, termsErr := termsOf(signed)
	owner, ownerErr := NewOwner(signed.SignatureKey)
	if err := cmp.Or(termsErr, ownerErr, checkHash(signed.Signature)); err != nil {
		return nil, nil, err
	}
	return &Certificate{terms, owner, raw}, signed, nil
}

func termsOf(c *ssh.Certificate) (t Terms, err error) {
	t = Terms{ID: c.CriticalOptions[idOption], Name: c.KeyId, Signed: time.Unix(0, int64(c.Serial)).UTC()}
	if c.ValidBefore != ssh.CertTimeInfinity {
		t.Expires = time.Unix(int64(min(c.ValidBefore, math.MaxInt64/uint64(time.Second))), 0).UTC()
	}
	t.Allow, err = allow.Parse(strings.Join(c.ValidPrincipals, ",")) // It refuses an empty list, which to OpenSSH means any.
	switch {
	case c.CertType != ssh.UserCert || !names.IsID(t.ID):
		return t, errors.New("this certificate is for ssh, and names no device" + signAgain)
	case len(c.CriticalOptions) > 1:
		return t, errors.New("the certificate has a critical option that nfcsecd does not know; upgrade nfcsecd")
	case c.Serial > math.MaxInt64 || c.ValidAfter > uint64(t.Signed.Unix()) || c.ValidBefore <= uint64(t.Signed.Unix()):
		return t, errors.New("the certificate's serial number is not a time at which it is valid" + signAgain)
	}
	return t, cmp.Or(err, names.CheckLabel(t.Name))
}

// String returns the certificate as one line, as ssh-keygen writes it.
func (c *Certificate) String() string {
	key, _ := ssh.ParsePublicKey(c.Raw) // It has been parsed before.
	return fmt.Sprint(key.Type(), " ", base64.StdEncoding.EncodeToString(c.Raw), " ", c.Name)
}

// ExpiredBy reports whether the certificate no longer holds at a time.
func (c *Certificate) ExpiredBy(now time.Time) bool {
	return !c.Expires.IsZero() && !now.Before(c.Expires)
}
