package testrig

import (
	"crypto/ed25519"
	"fmt"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// An Owner is the key of a fleet.
type Owner struct{ Key ssh.Signer }

// NewOwner returns the same owner for the same seed.
func NewOwner(seed uint64) Owner {
	return Owner{mustHave(ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(Pattern(seed, ed25519.SeedSize))))}
}

// Sign returns a certificate from now on. It never expires if valid is zero.
func (o Owner) Sign(id, name string, list allow.List, valid time.Duration) *cert.Certificate {
	return o.SignAt(id, name, list, time.Now(), valid)
}

// SignAt is Sign on a machine whose clock says another time.
func (o Owner) SignAt(id, name string, list allow.List, at time.Time, valid time.Duration) *cert.Certificate {
	t := cert.Terms{ID: id, Name: name, Allow: list, Signed: at}
	if valid != 0 {
		t.Expires = t.Signed.Add(valid)
	}
	return mustHave(cert.Sign(t, o.Key))
}

// Revoke returns a certificate's revocation.
func (o Owner) Revoke(c *cert.Certificate) cert.Revocation {
	return o.RevokeAt(c, time.Now())
}

// RevokeAt is Revoke on a machine whose clock says another time.
func (o Owner) RevokeAt(c *cert.Certificate, at time.Time) cert.Revocation {
	return mustHave(cert.Revoke(c, at, o.Key))
}

// RevokeMany returns the revocations of devices that do not exist, numbered from first.
func (o Owner) RevokeMany(first, count int) (list []cert.Revocation) {
	for i := range count {
		list = append(list, o.Revoke(o.Sign(fmt.Sprintf("%064x", first+i), "gone", allow.None, 0)))
	}
	return list
}

func mustHave[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
