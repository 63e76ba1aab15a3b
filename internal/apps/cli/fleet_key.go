package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"strings"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/prompt"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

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
	file, err := inspectKey(path, content)
	if err != nil {
		return err
	}
	if file.signer != nil {
		return use(file.signer)
	}
	signer, done := signerInAgent(file.public)
	if signer != nil {
		defer done()
		return use(signer)
	}
	if !file.asksPassphrase {
		why := file.needsAgent + ", and ssh-agent does not have the key or cannot be reached"
		return badKeyFile(path, why, "run ssh-add, and keep SSH_AUTH_SOCK under sudo")
	}
	signer, err = unlock(ctx, path, content)
	if err != nil {
		return err
	}
	return use(signer)
}

func signerInAgent(public ssh.PublicKey) (_ ssh.Signer, done func()) {
	if public == nil {
		return nil, nil
	}
	conn, err := dialAgent()
	if err != nil {
		return nil, nil
	}
	signers, _ := agent.NewClient(conn).Signers() // An agent that fails has no key.
	for _, s := range signers {
		if bytes.Equal(s.PublicKey().Marshal(), public.Marshal()) {
			return agentSigner{s.(ssh.AlgorithmSigner)}, func() { conn.Close() }
		}
	}
	conn.Close()
	return nil, nil
}

func dialAgent() (io.ReadWriteCloser, error) {
	path := os.Getenv("SSH_AUTH_SOCK")
	if runtime.GOOS == "windows" { // There the agent is on a named pipe.
		return os.OpenFile(cmp.Or(path, `\\.\pipe\openssh-ssh-agent`), os.O_RDWR, 0)
	}
	return net.Dial("unix", path)
}

// An agentSigner names the causes of a refusal, since ssh-agent gives none.
type agentSigner struct{ ssh.AlgorithmSigner }

var errAgentRefused = fault.New(fault.Failed, "ssh-agent has the key and refused to sign").
	Advise("plug in and touch a token; for verify-required or ssh-add -c, start ssh-agent with SSH_ASKPASS, so that it can ask")

func (s agentSigner) Sign(random io.Reader, data []byte) (*ssh.Signature, error) {
	return s.SignWithAlgorithm(random, data, "")
}

func (s agentSigner) SignWithAlgorithm(random io.Reader, data []byte, algorithm string) (*ssh.Signature, error) {
	signature, err := s.AlgorithmSigner.SignWithAlgorithm(random, data, algorithm)
	if err != nil {
		return nil, errAgentRefused
	}
	return signature, nil
}

func unlock(ctx context.Context, path string, content []byte) (ssh.Signer, error) {
	terminal, err := prompt.OpenTerminal()
	if err != nil {
		return nil, badKeyFile(path, "has a passphrase, and there is no terminal to ask on", "run ssh-add for it first, and keep its .pub file beside it")
	}
	defer terminal.Close()
	passphrase, err := prompt.Hidden(ctx, terminal, prompt.OutputOf(terminal), fmt.Sprintf("nfcsec: passphrase for %q: ", path))
	if err != nil {
		return nil, err
	}
	// With a wrong passphrase, a PEM file can fail in the same ways as a damaged one.
	signer, err := ssh.ParsePrivateKeyWithPassphrase(content, []byte(passphrase))
	if err != nil {
		return nil, fmt.Errorf("that is not the passphrase of %q, or the file is damaged", path)
	}
	return signer, nil
}
