package cert_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/pem"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/text/encoding/unicode"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

var (
	owner = testrig.NewOwner(1)
	id    = strings.Repeat("ab", 32)
	door  = sign(cert.Terms{ID: id, Name: "front door", Allow: "files,ssh", Signed: time.Unix(1_800_000_000, 5).UTC(), Expires: time.Unix(1_900_000_000, 0).UTC()})
)

func sign(terms cert.Terms) *cert.Certificate {
	c, err := cert.Sign(terms, owner.Key)
	if err != nil {
		panic(err)
	}
	return c
}

func termsOf(c *cert.Certificate) cert.Terms {
	return cert.Terms{ID: c.ID(), Name: c.Name(), Allow: c.Allow(), Signed: c.Signed(), Expires: c.Expires()}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestCertificateAsPeopleCopyIt(t *testing.T) {
	line := door.String()
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(line + "\r\n")
	must(t, err)
	for name, text := range map[string]string{
		"plain": line, "CRLF": line + "\r\n", "byte-order mark": "\ufeff" + line, "UTF-16": utf16, "twice": line + "\n" + line,
		"comments": "# for the door\n\n" + line + " by me\n# " + owner.Sign(id, "old", allow.All, 0).String(),
		"quoted":   `"` + strings.TrimSuffix(line, " front door") + `"`,
		"wrapped":  strings.Replace(regexp.MustCompile(`[A-Za-z0-9+/]{70}`).ReplaceAllString(line, "$0\r\n"), " ", "\u00a0", 1),
	} {
		if c, err := cert.ParseOne([]byte(text)); err != nil || termsOf(c) != termsOf(door) || c.FleetKey() != door.FleetKey() {
			t.Errorf("%s gave %+v, %v", name, c, err)
		}
	}
}

// altered returns the door's certificate, changed and then signed.
func altered(t *testing.T, signer ssh.Signer, change func(*ssh.Certificate)) []byte {
	key, err := ssh.ParsePublicKey(bytes.Clone(door.Raw()))
	must(t, err)
	c := key.(*ssh.Certificate)
	change(c)
	must(t, c.SignCert(rand.Reader, signer))
	return ssh.MarshalAuthorizedKey(c)
}

func rsaSigner(t *testing.T, bits int, algorithm string) ssh.Signer {
	key, err := rsa.GenerateKey(rand.Reader, bits)
	must(t, err)
	signer, err := ssh.NewSignerFromKey(key)
	must(t, err)
	signer, err = ssh.NewSignerWithAlgorithms(signer.(ssh.AlgorithmSigner), []string{algorithm})
	must(t, err)
	return signer
}

func TestWhatIsNoCertificateIsNamed(t *testing.T) {
	block, err := ssh.MarshalPrivateKey(ed25519.NewKeyFromSeed(make([]byte, 32)), "")
	must(t, err)
	unchanged := func(*ssh.Certificate) {}
	forged := sign(termsOf(door))
	copy(forged.Raw(), bytes.Replace(forged.Raw(), []byte("files"), []byte("admin"), 1))
	for _, c := range []struct {
		text []byte
		want string
	}{
		{pem.EncodeToMemory(block), "private key"},
		{[]byte(base64.StdEncoding.EncodeToString(block.Bytes)), "private key"},
		{[]byte("PuTTY-User-Key-File-3: ssh-ed25519\nAAAA"), "private key"},
		{ssh.MarshalAuthorizedKey(owner.Key.PublicKey()), "public key"},
		{nil, "no certificate"},
		{[]byte(door.String()[:200]), "cut short"},
		{make([]byte, cert.MaxText+1), "over"},
		{[]byte(forged.String()), "signature is wrong"},
		{[]byte(door.String() + "\n" + owner.Sign(id, "other", allow.All, 0).String()), "2 certificates"},
		{altered(t, owner.Key, func(c *ssh.Certificate) { c.CriticalOptions = nil }), "is for ssh"},
		{altered(t, owner.Key, func(c *ssh.Certificate) { c.CertType = ssh.HostCert }), "is for ssh"},
		{altered(t, owner.Key, func(c *ssh.Certificate) { c.CriticalOptions["force-command"] = "x" }), "critical option"},
		{altered(t, owner.Key, func(c *ssh.Certificate) { c.ValidAfter += 3600 }), "serial number"},
		{altered(t, owner.Key, func(c *ssh.Certificate) { c.KeyId = "a\x1b[2J" }), "bad label"},
		{altered(t, owner.Key, func(c *ssh.Certificate) { c.Reserved = make([]byte, cert.MaxLen) }), "over"},
		{altered(t, rsaSigner(t, 2048, ssh.KeyAlgoRSA), unchanged), "SHA-1"},
		{altered(t, rsaSigner(t, 1024, ssh.KeyAlgoRSASHA256), unchanged), "under 2048 bits"},
	} {
		if _, err := cert.ParseOne(c.text); err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "AAAA") {
			t.Errorf("%.40q gave %v, want %q", c.text, err, c.want)
		}
	}
}

// OpenSSH signs such a certificate, and takes it to mean any name.
func TestNoPrincipalsAreRefused(t *testing.T) {
	key, err := ssh.ParsePublicKey(bytes.Clone(door.Raw()))
	must(t, err)
	open := key.(*ssh.Certificate)
	open.ValidPrincipals, open.Signature = nil, nil
	unsigned := open.Marshal()
	open.Signature, err = owner.Key.Sign(rand.Reader, unsigned[:len(unsigned)-4])
	must(t, err)
	if c, err := cert.Parse(open.Marshal()); err == nil || !strings.Contains(err.Error(), "is empty") {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestRevocationsMergeInAnyOrder(t *testing.T) {
	later, latest := termsOf(door), termsOf(door)
	later.Signed, latest.Signed = door.Signed().Add(1), door.Signed().Add(2)
	list := append(owner.RevokeMany(0, 5), doorRevoked, owner.RevokeAt(sign(later), later.Signed))
	forward, _, err := cert.Revocations{}.With(list)
	must(t, err)
	slices.Reverse(list)
	backward, added, err := cert.Revocations{}.With(list)
	must(t, err)
	if !bytes.Equal(forward.Digest(), backward.Digest()) || len(added) != 6 || !backward.Covers(door) || !backward.Covers(sign(later)) || backward.Covers(sign(latest)) {
		t.Errorf("the sets are %+v and %+v", forward.List(), backward.List())
	}
}

func TestAFullSetStillWidens(t *testing.T) {
	full, _, err := cert.Revocations{}.With(append(owner.RevokeMany(1, cert.MaxRevocations-1), doorRevoked))
	must(t, err)
	later := termsOf(door)
	later.Signed = door.Signed().Add(1)
	set, added, err := full.With(append(owner.RevokeMany(0, 1), owner.RevokeAt(sign(later), later.Signed)))
	if err == nil || len(added) != 1 || !set.Covers(sign(later)) || len(set.List()) != cert.MaxRevocations {
		t.Errorf("%d were added, with %v", len(added), err)
	}
}

func FuzzCertificate(f *testing.F) {
	f.Add(door.Raw())
	f.Add([]byte(door.String()))
	f.Fuzz(func(t *testing.T, input []byte) {
		list, _ := cert.ParseText(input)
		if c, err := cert.Parse(input); err == nil {
			list = append(list, c)
		}
		for _, c := range list {
			if termsOf(c) != termsOf(door) || c.FleetKey() != door.FleetKey() {
				t.Errorf("it took %+v, which nobody signed", termsOf(c))
			}
		}
	})
}

func FuzzRevocation(f *testing.F) {
	signed, err := cert.Revoke(door, door.Expires(), owner.Key)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(signed.Raw)
	f.Add(append(bytes.Clone(signed.Raw), 0))
	f.Add(testrig.NewOwner(2).RevokeMany(0, 1)[0].Raw)
	f.Fuzz(func(t *testing.T, raw []byte) {
		if _, err := cert.ParseRevocation(raw, door.FleetKey()); (err == nil) != bytes.Equal(raw, signed.Raw) {
			t.Errorf("%x gave %v", raw, err)
		}
	})
}
