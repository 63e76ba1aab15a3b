package cert_test

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

func TestATokenRevokesWithOrWithoutATouch(t *testing.T) {
	terms := cert.Terms{ID: strings.Repeat("ab", 32), Name: "lost", Allow: allow.All, Signed: time.Now()}
	for _, keyType := range []string{ssh.KeyAlgoSKED25519, ssh.KeyAlgoSKECDSA256} {
		for _, flags := range []byte{0, testrig.Touched, testrig.Verified, testrig.Touched | testrig.Verified} {
			token := testrig.NewToken(t, keyType, flags)
			c, err := cert.Sign(terms, token)
			if err != nil {
				t.Fatalf("%s with flags %d did not sign: %v", keyType, flags, err)
			}
			r, err := cert.Revoke(c, time.Now(), token)
			if err != nil {
				t.Fatalf("%s with flags %d did not revoke: %v", keyType, flags, err)
			}
			if r.NeedsNoTouch() != (flags&testrig.Touched == 0) {
				t.Errorf("%s with flags %d: NeedsNoTouch is %v", keyType, flags, r.NeedsNoTouch())
			}
			refuses := func(raw []byte, key cert.FleetKey) {
				if _, err := cert.ParseRevocation(raw, key); err == nil {
					t.Errorf("%s with flags %d: %x was taken for %x", keyType, flags, raw, r.Raw)
				}
			}
			refuses(r.Raw, cert.FleetKey(testrig.NewToken(t, keyType, flags).PublicKey().Marshal()))
			refuses(append(bytes.Clone(r.Raw), 0), c.FleetKey())
			for i := range r.Raw {
				changed := bytes.Clone(r.Raw)
				changed[i] ^= 1
				refuses(changed, c.FleetKey())
				refuses(r.Raw[:i], c.FleetKey())
			}
		}
	}
}
