// Package cert has what a fleet key signs: certificates, which are OpenSSH's, and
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

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

const (
	// MaxLen is the size of a certificate or a revocation, in its wire form.
	MaxLen = 4096

	// idOption holds the device's ID. sshd refuses a critical option that it does not know, so
	// a device's certificate is no login.
	idOption = "device-id@nfcsec.org"
)

// Terms are what a fleet key says of a device.
type Terms struct {
	ID    string
	Name  string
	Allow allow.List
	// Signed is also the serial number, so that a signer need keep no count.
	Signed  time.Time
	Expires time.Time // zero for never
}

// A Certificate is Terms whose signature has been checked. Only [Parse] makes one, and it cannot
// be changed. The zero Certificate names no device and allows nothing.
type Certificate struct {
	terms    Terms
	fleetKey FleetKey
	raw      []byte
	alias    string // see aliasOf
}

// ID is that of the device.
func (c *Certificate) ID() string { return c.terms.ID }

// Name is what the fleet calls the device.
func (c *Certificate) Name() string { return c.terms.Name }

// Allow is what the device may open.
func (c *Certificate) Allow() allow.List { return c.terms.Allow }

// Signed is when the certificate was signed, and also its serial number.
func (c *Certificate) Signed() time.Time { return c.terms.Signed }

// Expires is zero for never.
func (c *Certificate) Expires() time.Time { return c.terms.Expires }

// FleetKey is the key that has signed the certificate.
func (c *Certificate) FleetKey() FleetKey { return c.fleetKey }

// Raw is the wire form. The caller must not change it.
func (c *Certificate) Raw() []byte { return c.raw }

// Sign returns a certificate with these terms.
func Sign(t Terms, signer ssh.Signer) (*Certificate, error) {
	if strings.HasSuffix(names.Fold(t.Name), names.SelfNamedSuffix) {
		return nil, fmt.Errorf("a name that ends in %s is kept for paired devices; choose another", names.SelfNamedSuffix)
	}
	if _, err := NewFleetKey(signer.PublicKey()); err != nil {
		return nil, err
	}
	id, _ := hex.DecodeString(t.ID)                         // A bad ID fails below.
	subject, err := ssh.NewPublicKey(ed25519.PublicKey(id)) // The format needs a key, which nothing uses.
	if err != nil {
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

// Parse reads a certificate in its wire form, and checks that its FleetKey has signed it. Whether
// that key counts, and whether the certificate still holds, is for the caller to say.
func Parse(raw []byte) (*Certificate, error) {
	raw = bytes.Clone(raw)
	signed, err := decode(raw)
	if err != nil {
		return nil, err
	}
	terms, err := termsOf(signed)
	if err != nil {
		return nil, err
	}
	key, err := NewFleetKey(signed.SignatureKey)
	if err != nil {
		return nil, err
	}
	if err := checkHash(signed.Signature); err != nil {
		return nil, err
	}
	checker := ssh.CertChecker{SupportedCriticalOptions: []string{idOption}, Clock: func() time.Time { return terms.Signed }}
	if checker.CheckCert(signed.ValidPrincipals[0], signed) != nil {
		return nil, errors.New("the certificate's signature is wrong, so it was changed or damaged; copy it again")
	}
	return &Certificate{terms, key, raw, aliasOf(terms)}, nil
}

func decode(raw []byte) (*ssh.Certificate, error) {
	if len(raw) > MaxLen {
		return nil, fmt.Errorf("the certificate has over %d bytes; sign it with a shorter key or list", MaxLen)
	}
	key, err := ssh.ParsePublicKey(raw)
	signed, isCertificate := key.(*ssh.Certificate)
	switch {
	case err == nil && !isCertificate:
		return nil, needsSigning("this is a public key, and not a certificate")
	case err != nil || !bytes.Equal(signed.Marshal(), raw):
		return nil, errors.New("the certificate is cut short or damaged; copy it again")
	}
	return signed, nil
}

// needsSigning returns an error whose cure is a new certificate.
func needsSigning(cause string) error {
	return fault.New(fault.BadRequest, cause).Advise("make one with nfcsec fleet sign")
}

func termsOf(c *ssh.Certificate) (t Terms, err error) {
	t = Terms{ID: c.CriticalOptions[idOption], Name: c.KeyId, Signed: time.Unix(0, int64(c.Serial)).UTC()}
	if c.ValidBefore != ssh.CertTimeInfinity {
		t.Expires = time.Unix(int64(min(c.ValidBefore, math.MaxInt64/uint64(time.Second))), 0).UTC()
	}
	t.Allow, err = allow.Parse(strings.Join(c.ValidPrincipals, ",")) // It refuses an empty list, which to OpenSSH means any.
	switch {
	case c.CertType != ssh.UserCert || !names.IsID(t.ID):
		return t, needsSigning("this certificate is for ssh, and names no device")
	case len(c.CriticalOptions) > 1:
		return t, errors.New("the certificate has a critical option that nfcsecd does not know; upgrade nfcsecd")
	case c.Serial > math.MaxInt64 || c.ValidAfter > uint64(t.Signed.Unix()) || c.ValidBefore <= uint64(t.Signed.Unix()):
		return t, needsSigning("the certificate's serial number is not a time at which it is valid")
	}
	return t, cmp.Or(err, names.CheckLabel(t.Name))
}

// String returns the certificate as one line, as ssh-keygen writes it.
func (c *Certificate) String() string {
	key, _ := ssh.ParsePublicKey(c.raw) // It has been parsed before.
	return fmt.Sprint(key.Type(), " ", base64.StdEncoding.EncodeToString(c.raw), " ", c.terms.Name)
}

// ExpiredBy reports whether the certificate no longer holds at a time.
func (c *Certificate) ExpiredBy(now time.Time) bool {
	return !c.terms.Expires.IsZero() && !now.Before(c.terms.Expires)
}

// IsFuture reports whether a time of signing is ahead of a clock by more than two working clocks differ.
func IsFuture(signed, now time.Time) bool { return signed.Sub(now) > time.Hour }
