package plan

import (
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const maxKeyLen, maxComment = 3000, 100

// ssh2Block matches a public key as PuTTY and RFC 4716 write it.
var ssh2Block = regexp.MustCompile(`(?s)-+ ?BEGIN SSH2 PUBLIC KEY ?-+\s*\n(.*?)-+ ?END SSH2 PUBLIC KEY ?-+`)

// ParseKeys returns the public ssh keys in a file, each as one line for authorized_keys. It
// takes UTF-8 or UTF-16, any line end, comments, and PuTTY's form. No error quotes the file.
func ParseKeys(content []byte) (keys []string, _ error) {
	content, err := text.Decode(content)
	switch {
	case err != nil:
		return nil, err
	case cert.IsPrivateKey(content):
		return nil, errors.New("this is a private key, which must stay where it is; give the public one, whose file ends in .pub")
	}
	plain := ssh2Block.ReplaceAllStringFunc(string(content), func(block string) string {
		return fromSSH2(ssh2Block.FindStringSubmatch(block)[1]) + strings.Repeat("\n", strings.Count(block, "\n"))
	})
	for i, line := range strings.Split(plain, "\n") {
		words := strings.Fields(line)
		if len(words) == 0 || strings.HasPrefix(words[0], "#") {
			continue
		}
		key, err := parseKey(words)
		if err != nil {
			return nil, fmt.Errorf("line %d %w", i+1, err)
		}
		if !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("there is no key in it; ssh-keygen -t ed25519 makes one")
	}
	return keys, nil
}

// fromSSH2 leaves out the headers, whose lines have a colon and may be continued by a backslash.
func fromSSH2(body string) string {
	var encoded string
	for line := range strings.Lines(strings.ReplaceAll(body, "\\\n", "")) {
		if !strings.Contains(line, ":") {
			encoded += strings.TrimSpace(line)
		}
	}
	raw, _ := base64.StdEncoding.DecodeString(encoded) // What is damaged fails as a key.
	if key, err := ssh.ParsePublicKey(raw); err == nil {
		return key.Type() + " " + encoded
	}
	return "damaged"
}

func parseKey(words []string) (string, error) {
	key, comment, options, _, err := ssh.ParseAuthorizedKey([]byte(strings.Join(words, " ")))
	switch _, isCertificate := key.(*ssh.Certificate); {
	case err != nil:
		return "", errors.New("is no public ssh key, or is cut short; copy the whole line of a .pub file")
	case len(options) > 0:
		return "", errors.New("has something before the key; give the key alone, and add options on the board")
	case isCertificate:
		return "", errors.New("is a certificate; give the public key")
	case key.Type() == "ssh-dss" || len(key.Marshal()) > maxKeyLen*2/3:
		return "", errors.New("is a kind of key that sshd does not take; ssh-keygen -t ed25519 makes one")
	}
	line := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))
	return strings.TrimSpace(line + " " + text.Clean(comment, maxComment)), nil
}
