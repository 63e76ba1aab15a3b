package cert_test

import (
	"bytes"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

var doorRevoked = owner.RevokeAt(door, door.Signed())

func TestBundleAsPeopleCopyIt(t *testing.T) {
	revocation := cert.RevocationLine(doorRevoked.Raw)
	both := revocation + "\n" + door.String() + "\n"
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(both)
	must(t, err)
	for name, text := range map[string]string{
		"plain": both, "CRLF": strings.ReplaceAll(both, "\n", "\r\n"), "UTF-16": utf16, "marks": "\ufeff" + revocation + "\n\ufeff" + door.String(),
		"the other order": door.String() + "\n" + revocation, "comments": "# " + revocation + "\n" + both + "\nRegards",
		"wrapped":        regexp.MustCompile(`[A-Za-z0-9+/]{60}`).ReplaceAllString(both, "$0\r\n"),
		"quoted in mail": "> " + strings.ReplaceAll(both, "\n", "\n> "), "no line ending between": door.String() + revocation,
	} {
		b, err := cert.ParseBundle([]byte(text))
		if err != nil || len(b.Certificates) != 1 || len(b.Revocations) != 1 || !bytes.Equal(b.Revocations[0], doorRevoked.Raw) {
			t.Errorf("%s gave %+v, %v", name, b, err)
		}
	}
	for text, want := range map[string]string{
		revocation[:len(revocation)-9]: "cut short", "hello": "no certificate and no revocation",
		"-----BEGIN OPENSSH PRIVATE KEY-----": "private key", strings.Repeat(" ", cert.MaxBundle+1): "split it",
	} {
		if _, err := cert.ParseBundle([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gave %v", text, err)
		}
	}
}

func FuzzBundle(f *testing.F) {
	f.Add([]byte(cert.RevocationLine(doorRevoked.Raw) + "\n" + door.String()))
	f.Fuzz(func(t *testing.T, input []byte) {
		b, _ := cert.ParseBundle(input)
		for _, c := range b.Certificates {
			if termsOf(c) != termsOf(door) {
				t.Errorf("it took %+v, which nobody signed", termsOf(c))
			}
		}
		for _, raw := range b.Revocations {
			r, err := cert.ParseRevocation(raw, door.FleetKey())
			if err == nil && r.Tag() != doorRevoked.Tag() {
				t.Errorf("it took %+v, which nobody signed", r)
			}
		}
	})
}

func TestRevokingACertificateFromTheFutureEndsItAlone(t *testing.T) {
	now := time.Now()
	at := func(offset time.Duration) *cert.Certificate {
		return owner.SignAt(id, "door", allow.None, now.Add(offset), 0)
	}
	earlier, future, next := at(-time.Hour), at(1000*time.Hour), at(time.Minute)
	set, _, err := cert.Revocations{}.With([]cert.Revocation{owner.RevokeAt(future, now)})
	if must(t, err); !set.Covers(future) || set.Covers(earlier) || set.Covers(next) {
		t.Error("it ends others too, or not that one")
	}
	set, _, err = set.With([]cert.Revocation{owner.RevokeAt(next, now)})
	if must(t, err); !set.Covers(future) || !set.Covers(earlier) || !set.Covers(next) {
		t.Error("the device cannot be revoked afterwards")
	}
}
