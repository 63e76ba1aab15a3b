package plan

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"

	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const (
	maxIdentity, maxServerName = 253, 253
	maxCA                      = 12 << 10 // in PEM
)

// Enterprise is the login to a Wi-Fi network that has one for each user, apart from the password.
type Enterprise struct {
	Identity   string `json:"identity,omitempty"`
	CA         string `json:"ca,omitempty"`          // the certificates that may sign the server's, as ParseCA returns them
	ServerName string `json:"server_name,omitempty"` // a name in the server's certificate, or a domain above that name
	PAP        bool   `json:"pap,omitempty"`         // TTLS with PAP, in place of PEAP or TTLS with MSCHAPv2
}

var serverName = regexp.MustCompile(`^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$`)

func (e Enterprise) checkEnterprise() error {
	if e == (Enterprise{}) {
		return nil
	}
	if e.Identity == "" || e.CA == "" || e.ServerName == "" {
		return errors.New("a network with a login for each user needs --identity, --ca-file and --server-name, since the board gives the password only to a server that it has verified; whoever runs the network has them")
	}
	if err := CheckIdentity(e.Identity); err != nil {
		return err
	}
	if err := CheckServerName(e.ServerName); err != nil {
		return err
	}
	plain, err := ParseCA([]byte(e.CA))
	if err != nil || plain != e.CA {
		return errors.New("the CA's certificates are not plain PEM")
	}
	return nil
}

// CheckIdentity refuses what cannot be a user's name on a network.
func CheckIdentity(identity string) error {
	if identity == "" || text.Clean(identity, maxIdentity) != identity {
		return fmt.Errorf("bad identity %.80q; give 1 to %d bytes of printable text, and in a settings file put a backslash in 'single quotes'", identity, maxIdentity)
	}
	return nil
}

// CheckServerName refuses what is not one domain name.
func CheckServerName(name string) error {
	if len(name) > maxServerName || !serverName.MatchString(name) {
		return fmt.Errorf("bad server name %.80q; give one name such as radius.example.com, or a domain such as example.com for every server below it", name)
	}
	return nil
}

// ParseCA returns the certificates of a file in PEM or DER, as plain PEM. No error quotes the file.
func ParseCA(content []byte) (string, error) {
	certificates, err := x509.ParseCertificates(content)
	if err != nil {
		certificates, err = parsePEM(content)
	}
	if err != nil {
		return "", err
	}
	var plain []byte
	for _, c := range certificates {
		plain = append(plain, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Raw})...)
	}
	if len(plain) == 0 {
		return "", errNoCertificate
	}
	if len(plain) > maxCA {
		return "", fmt.Errorf("its %d certificates are over %d KiB; give only those of the network's own CA", len(certificates), maxCA>>10)
	}
	return string(plain), nil
}

var (
	errNoCertificate = errors.New("there is no certificate in it; give the CA's in PEM or DER, as a .pem, .crt or .cer file has it")

	// blanksAtLineEnds matches what a mail program or a web page adds round each line.
	blanksAtLineEnds = regexp.MustCompile(`(?m)^[ \t]+|[ \t]+$`)
)

func parsePEM(content []byte) (certificates []*x509.Certificate, _ error) {
	content, err := text.Decode(content)
	if err != nil {
		return nil, fmt.Errorf("%w; as text, %w", errNoCertificate, err)
	}
	if cert.IsPrivateKey(content) || bytes.Contains(content, []byte("PRIVATE KEY-----")) {
		return nil, errors.New("it has a private key, which must stay where it is; give the CA's certificate alone")
	}
	content = blanksAtLineEnds.ReplaceAll(content, nil)
	// Package pem passes over a block that is damaged, so the blocks' first and last lines are counted.
	blocks := max(bytes.Count(content, []byte("-BEGIN ")), bytes.Count(content, []byte("-END ")))
	for range blocks {
		var block *pem.Block
		block, content = pem.Decode(content)
		if block == nil {
			return nil, errors.New("a certificate in it is damaged or cut short; copy the whole file again")
		}
		c, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("its block %.40q is no X.509 certificate that can be read (%w); save the CA's certificate in PEM or DER", block.Type, err)
		}
		certificates = append(certificates, c)
	}
	return certificates, nil
}
