package cli

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const (
	maxKeyFile = 64 << 10

	// openSSHMagic starts a private key in OpenSSH's format. See its PROTOCOL.key.
	openSSHMagic = "openssh-key-v1\x00"
	dsaKeyType   = "ssh-dss"
)

// dsaAlgorithm names DSA in PKCS #8. See RFC 3279, 2.3.2.
var dsaAlgorithm = asn1.ObjectIdentifier{1, 2, 840, 10040, 4, 1}

// A keyFile is what a file says of a key without a passphrase.
type keyFile struct {
	signer ssh.Signer    // nil unless the file alone can sign
	public ssh.PublicKey // nil if neither the file nor the one beside it has the public half

	// Without a signer, one of these is set.
	asksPassphrase bool   // a passphrase gives the signer
	needsAgent     string // why only ssh-agent can sign, as words that follow the file's name
}

// inspectKey reads each form that ssh-keygen writes. It refuses a key that cannot be a fleet key.
func inspectKey(path string, content []byte) (keyFile, error) {
	file, err := inspectForm(path, content)
	if err != nil || file.public == nil {
		return file, err
	}
	if _, isCertificate := file.public.(*ssh.Certificate); isCertificate {
		return file, fmt.Errorf("%q is a certificate; give --key the fleet key", path)
	}
	_, err = cert.NewFleetKey(file.public)
	return file, err
}

func inspectForm(path string, content []byte) (keyFile, error) {
	signer, err := ssh.ParsePrivateKey(content)
	if err == nil {
		return keyFile{signer: signer, public: signer.PublicKey()}, nil
	}
	block, _ := pem.Decode(content)
	if block == nil {
		return inspectPublic(path, content)
	}
	defer clear(block.Bytes)
	_, isLocked := errors.AsType[*ssh.PassphraseMissingError](err)
	switch {
	case block.Type == "OPENSSH PRIVATE KEY":
		return inspectOpenSSH(path, content, block.Bytes)
	case block.Type == "DSA PRIVATE KEY", block.Type == "PRIVATE KEY" && isDSA(block.Bytes):
		return keyFile{}, cert.UnfitKeyType(dsaKeyType)
	case block.Type == "PUBLIC KEY", block.Type == "RSA PUBLIC KEY":
		return keyFile{}, exportedKey(path)
	case block.Type == "ENCRYPTED PRIVATE KEY":
		return inspectLockedPKCS8(path)
	case isLocked:
		public, err := publicBeside(path)
		return keyFile{public: public, asksPassphrase: true}, err
	}
	return keyFile{}, noKey(path)
}

func inspectPublic(path string, content []byte) (keyFile, error) {
	public, err := parsePublicLine(content)
	switch {
	case err != nil:
		return keyFile{}, err
	case public != nil:
		return keyFile{public: public, needsAgent: "has only the public half of the key"}, nil
	case bytes.HasPrefix(content, []byte("---- BEGIN SSH2 PUBLIC KEY")):
		return keyFile{}, exportedKey(path)
	case bytes.HasPrefix(content, []byte("PuTTY-")):
		return keyFile{}, badKeyFile(path, "is in PuTTY's format", "convert it with puttygen -O private-openssh")
	}
	return keyFile{}, noKey(path)
}

// inspectOpenSSH takes the content of a file that package ssh cannot use as it is, and its PEM block's bytes.
func inspectOpenSSH(path string, content, decoded []byte) (keyFile, error) {
	var header struct {
		Cipher, KDF, KDFOptions string
		Count                   uint32
		Public                  []byte
		Rest                    []byte `ssh:"rest"`
	}
	fields, hasMagic := bytes.CutPrefix(decoded, []byte(openSSHMagic))
	if !hasMagic || ssh.Unmarshal(fields, &header) != nil {
		return keyFile{}, noKey(path)
	}
	if bytes.HasPrefix(header.Public, ssh.Marshal(struct{ Type string }{dsaKeyType})) {
		return keyFile{}, cert.UnfitKeyType(dsaKeyType)
	}
	public, err := ssh.ParsePublicKey(bytes.Clone(header.Public)) // The caller clears decoded.
	switch {
	case err != nil:
		return keyFile{}, noKey(path)
	case cert.IsOnToken(public):
		return keyFile{public: public, needsAgent: "is for a key on a FIDO token"}, nil
	case header.Cipher == "none":
		return keyFile{}, noKey(path)
	case !canDecrypt(content):
		why := fmt.Sprintf("is encrypted with %.40q, or with over 2,048 rounds, in a way that only ssh-agent can open", header.Cipher)
		return keyFile{public: public, needsAgent: why}, nil
	}
	return keyFile{public: public, asksPassphrase: true}, nil
}

// canDecrypt reports whether package ssh gets as far as checking a passphrase. No passphrase has a zero byte.
func canDecrypt(content []byte) bool {
	_, err := ssh.ParsePrivateKeyWithPassphrase(content, []byte{0})
	return errors.Is(err, x509.IncorrectPasswordError)
}

func inspectLockedPKCS8(path string) (keyFile, error) {
	const why = "is an encrypted PKCS #8 file, which only ssh-agent can open"
	public, err := publicBeside(path)
	if err == nil && public == nil {
		err = badKeyFile(path, why+", and has no .pub file beside it", "make that with ssh-keygen -y, and run ssh-add")
	}
	return keyFile{public: public, needsAgent: why}, err
}

func isDSA(pkcs8 []byte) bool {
	var key struct {
		Version   int
		Algorithm pkix.AlgorithmIdentifier
	}
	_, err := asn1.Unmarshal(pkcs8, &key)
	return err == nil && key.Algorithm.Algorithm.Equal(dsaAlgorithm)
}

// publicBeside is parsePublicLine for the .pub file of a private key.
func publicBeside(path string) (ssh.PublicKey, error) {
	content, _ := text.ReadFile(path+".pub", maxKeyFile) // A missing file has no key.
	return parsePublicLine(content)
}

// parsePublicLine returns nil if there is no key. It refuses a DSA key, which package ssh cannot read.
func parsePublicLine(content []byte) (ssh.PublicKey, error) {
	if bytes.HasPrefix(content, []byte(dsaKeyType)) {
		return nil, cert.UnfitKeyType(dsaKeyType)
	}
	key, _, _, _, _ := ssh.ParseAuthorizedKey(content)
	return key, nil
}

func badKeyFile(path, why string, cure fault.Advice) error {
	return fault.New(fault.BadRequest, fmt.Sprintf("%q %s", path, why)).Advise(cure)
}

func noKey(path string) error {
	return badKeyFile(path, "holds no ssh key, or a damaged one", "ssh-keygen -t ed25519 makes one")
}

func exportedKey(path string) error {
	return badKeyFile(path, "is a public key in an export format", "give --key the private key's file, or convert this one with ssh-keygen -i")
}
