package cli

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"github.com/nfcsecd/nfcsecd/internal/base/prompt"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

const maxKeyFile = 64 << 10

// withFleetKey calls use with the key in a file. If the file is public, is on a token or has a
// passphrase, the key is taken from ssh-agent; failing that, the passphrase is asked for.
func withFleetKey(ctx context.Context, path string, use func(ssh.Signer) error) error {
	if strings.Contains(path, "PRIVATE KEY") {
		return errors.New("--key takes the name of a file, since other users can see a command line")
	}
	content, err := text.ReadFile(path, maxKeyFile)
	if err != nil {
		return fmt.Errorf("cannot read the fleet key %q: %w; ssh-keygen -t ed25519 makes one", path, err)
	}
	defer clear(content)
	signer, err := ssh.ParsePrivateKey(content)
	if err == nil {
		return use(signer)
	}
	locked, isLocked := errors.AsType[*ssh.PassphraseMissingError](err)
	public := publicHalf(path, content, locked)
	if signer, done := signerInAgent(public); signer != nil {
		defer done()
		return use(signer)
	}
	switch _, isCertificate := public.(*ssh.Certificate); {
	case isLocked:
		signer, err = unlock(ctx, path, content)
		if err != nil {
			return err
		}
		return use(signer)
	case isCertificate:
		return fmt.Errorf("%q is a certificate; give --key the fleet key", path)
	case public != nil:
		return fmt.Errorf("ssh-agent does not have the key of %q, or cannot be reached; run ssh-add, keep SSH_AUTH_SOCK under sudo, or give the private key's file", path)
	case bytes.HasPrefix(content, []byte("PuTTY-")):
		return fmt.Errorf("%q is in PuTTY's format; convert it with puttygen -O private-openssh", path)
	}
	return fmt.Errorf("%q holds no ssh key, or a damaged one; ssh-keygen -t ed25519 makes one", path)
}

// publicHalf returns nil if neither the file nor the one beside it gives the public key.
func publicHalf(path string, content []byte, locked *ssh.PassphraseMissingError) ssh.PublicKey {
	if locked != nil && locked.PublicKey != nil {
		return locked.PublicKey
	}
	if bytes.Contains(content, []byte("PRIVATE KEY")) {
		content, _ = text.ReadFile(path+".pub", maxKeyFile)
	}
	key, _, _, _, _ := ssh.ParseAuthorizedKey(content)
	return key
}

func signerInAgent(public ssh.PublicKey) (_ ssh.Signer, done func()) {
	if public == nil {
		return nil, nil
	}
	conn, err := net.Dial("unix", os.Getenv("SSH_AUTH_SOCK"))
	if err != nil {
		return nil, nil
	}
	signers, _ := agent.NewClient(conn).Signers() // An agent that fails has no key.
	for _, s := range signers {
		if bytes.Equal(s.PublicKey().Marshal(), public.Marshal()) {
			return s, func() { conn.Close() }
		}
	}
	conn.Close()
	return nil, nil
}

func unlock(ctx context.Context, path string, content []byte) (ssh.Signer, error) {
	terminal, err := os.OpenFile("/dev/tty", os.O_RDWR, 0)
	if err != nil {
		return nil, fmt.Errorf("%q has a passphrase, and there is no terminal to ask on; run ssh-add for it first", path)
	}
	defer terminal.Close()
	passphrase, err := prompt.Hidden(ctx, terminal, terminal, fmt.Sprintf("nfcsec: passphrase for %q: ", path))
	if err != nil {
		return nil, err
	}
	signer, err := ssh.ParsePrivateKeyWithPassphrase(content, []byte(passphrase))
	if errors.Is(err, x509.IncorrectPasswordError) || passphrase == "" {
		return nil, fmt.Errorf("that is not the passphrase of %q", path)
	} else if err != nil {
		return nil, fmt.Errorf("%q is of a kind that only ssh-agent can use; run ssh-add for it first", path)
	}
	return signer, nil
}
