package cert

import (
	"encoding/base64"
	"fmt"
	"regexp"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

// MaxText is the size of a file that holds certificates.
const MaxText = 64 << 10

var (
	// keyStart matches the type of a key or a certificate, and the start of its Base64.
	keyStart   = regexp.MustCompile(`(?:ssh|ecdsa|sk)-[a-z0-9@.-]+\s+(AAAA)`)
	base64Word = regexp.MustCompile(`^[A-Za-z0-9+/=]+`)

	privateKey = regexp.MustCompile(`PRIVATE KEY|PuTTY-User-Key-File|"private_key"|b3BlbnNzaC1rZXktdjE`)
)

// ErrPrivateKey is the error of ParseText for text that must stay secret.
var ErrPrivateKey = needsSigning("this is a private key, which must stay where it is, and not a certificate")

// IsPrivateKey reports whether a text holds one, in any of the usual forms.
func IsPrivateKey(text []byte) bool { return privateKey.Match(text) }

// ParseText returns the certificates in a file as people copy it: in UTF-8 or UTF-16, with
// any line ends, with comments, or wrapped by a mail program. No error quotes the text.
func ParseText(content []byte) ([]*Certificate, error) {
	if len(content) > MaxText {
		return nil, fmt.Errorf("this has over %d bytes, so it is no certificate", MaxText)
	}
	plain, err := plainText(content)
	if err != nil {
		return nil, err
	}
	list, err := certificatesIn(plain)
	if err == nil && len(list) == 0 {
		return nil, needsSigning("there is no certificate in it")
	}
	return list, err
}

// plainText returns a file's words without its comments.
func plainText(content []byte) (string, error) {
	content, err := text.Decode(content)
	switch {
	case err != nil:
		return "", fmt.Errorf("this is no certificate: %w", err)
	case IsPrivateKey(content):
		return "", ErrPrivateKey
	}
	return withoutComments(string(content)), nil
}

// certificatesIn returns each certificate once.
func certificatesIn(plain string) ([]*Certificate, error) {
	var list []*Certificate
	seen := map[string]bool{}
	for _, match := range keyStart.FindAllStringSubmatchIndex(plain, -1) {
		c, err := Parse(unwrap(plain[match[2]:], isWholeKey))
		if err != nil {
			return nil, err
		}
		if !seen[string(c.raw)] {
			list = append(list, c)
		}
		seen[string(c.raw)] = true
	}
	return list, nil
}

func isWholeKey(raw []byte) bool {
	_, err := ssh.ParsePublicKey(raw)
	return err == nil
}

// ParseOne is ParseText for text that must hold one certificate.
func ParseOne(content []byte) (*Certificate, error) {
	list, err := ParseText(content)
	if err != nil {
		return nil, err
	}
	if len(list) > 1 {
		return nil, fmt.Errorf("there are %d certificates in it; give one at a time", len(list))
	}
	return list[0], nil
}

// withoutComments also turns every kind of space into a plain one.
func withoutComments(s string) string {
	var words []string
	for row := range strings.Lines(strings.ReplaceAll(s, "\ufeff", "")) {
		if !strings.HasPrefix(strings.TrimSpace(row), "#") {
			words = append(words, strings.Fields(row)...)
		}
	}
	return strings.Join(words, " ")
}

// unwrap decodes the Base64 at the start of s, taking as many words as make a whole.
func unwrap(s string, isWhole func([]byte) bool) (raw []byte) {
	var encoded string
	var length int // of what has been read of s
	for word := range strings.FieldsSeq(s) {
		encoded += base64Word.FindString(word)
		raw, _ = base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "=")) // Parse finds any damage.
		length += len(word) + len(" ")
		if isWhole(raw) || length > 3*MaxLen {
			break
		}
	}
	return raw
}
