package cert

import (
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// MaxBundle is the size of a file that holds certificates and revocations to be carried.
const MaxBundle = 4 << 20

var (
	// revocationStart matches the word before a revocation's Base64.
	revocationStart = regexp.MustCompile(regexp.QuoteMeta(namespace) + ` ?`)

	errCutRevocation = errors.New("a revocation is cut short or damaged; copy it again")
	errEmptyBundle   = fault.New(fault.BadRequest, "there is no certificate and no revocation in it").
				Advise("make them with nfcsec fleet sign and nfcsec fleet revoke --print")
)

// A Bundle is what a text holds for a device to carry.
type Bundle struct {
	Certificates []*Certificate
	// Revocations are in their wire form. Only ParseRevocation can check them, given the fleet key.
	Revocations [][]byte
}

// RevocationLine returns a revocation, given in its wire form, as a line of text without its ending.
func RevocationLine(raw []byte) string {
	return namespace + " " + base64.StdEncoding.EncodeToString(raw)
}

// ParseBundle is ParseText for a text that may hold revocations too.
func ParseBundle(content []byte) (Bundle, error) {
	if len(content) > MaxBundle {
		return Bundle{}, fmt.Errorf("this has over %d bytes; split it", MaxBundle)
	}
	plain, err := plainText(content)
	if err != nil {
		return Bundle{}, err
	}
	var b Bundle
	b.Certificates, err = certificatesIn(plain)
	if err != nil {
		return Bundle{}, err
	}
	for _, match := range revocationStart.FindAllStringIndex(plain, -1) {
		raw := unwrap(plain[match[1]:], isWholeRevocation)
		if !isWholeRevocation(raw) {
			return Bundle{}, errCutRevocation
		}
		b.Revocations = append(b.Revocations, raw)
	}
	if len(b.Certificates) == 0 && len(b.Revocations) == 0 {
		return Bundle{}, errEmptyBundle
	}
	return b, nil
}

func isWholeRevocation(raw []byte) bool {
	var signature ssh.Signature
	if len(raw) <= messageLen || ssh.Unmarshal(raw[messageLen:], &signature) != nil {
		return false
	}
	const flagsAndCounter = 5 // They follow the signature of a hardware token.
	return !strings.HasPrefix(signature.Format, "sk-") || len(signature.Rest) >= flagsAndCounter
}
