package cli

import (
	"bufio"
	"crypto/rand"
	"crypto/rsa"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// A keyFolder is a test's working folder, with its own socket for an agent.
type keyFolder struct{ *testing.T }

func newKeyFolder(t *testing.T) keyFolder {
	folder := t.TempDir()
	t.Chdir(folder)
	t.Setenv("SSH_AUTH_SOCK", "agent")
	t.Setenv("SSH_ASKPASS", filepath.Join(folder, "askpass"))
	t.Setenv("SSH_ASKPASS_REQUIRE", "force")
	k := keyFolder{t}
	k.must(os.WriteFile("askpass", []byte("#!/bin/sh\necho secret\n"), 0o700))
	return k
}

func (k keyFolder) must(err error) {
	k.Helper()
	if err != nil {
		k.Fatal(err)
	}
}

func (k keyFolder) shell(script string) {
	k.Helper()
	if said, err := exec.Command("sh", "-ec", script).CombinedOutput(); err != nil {
		k.Fatalf("%s: %v: %s", script, err, said)
	}
}

func (k keyFolder) startAgent() {
	if testing.Short() {
		k.Skip("it needs OpenSSH")
	}
	cmd := exec.CommandContext(k.Context(), "ssh-agent", "-D", "-a", "agent")
	out, err := cmd.StdoutPipe()
	k.must(err)
	k.must(cmd.Start())
	k.Cleanup(func() { _ = cmd.Wait() }) // The test's end has killed it.
	_, err = bufio.NewReader(out).ReadString('\n')
	k.must(err)
}

func signAndRevoke(signer ssh.Signer) error {
	c, err := cert.Sign(cert.Terms{ID: strings.Repeat("ab", 32), Name: "lost", Allow: allow.All, Signed: time.Now()}, signer)
	if err != nil {
		return err
	}
	_, err = cert.Revoke(c, time.Now(), signer)
	return err
}

func (k keyFolder) works(path string) {
	k.Helper()
	k.must(withFleetKey(k.Context(), path, signAndRevoke))
}

func (k keyFolder) refuses(path, reason string) {
	k.Helper()
	err := withFleetKey(k.Context(), path, signAndRevoke)
	if !strings.Contains(fmt.Sprint(err), reason) {
		k.Errorf("%s gave %v, want %q", path, err, reason)
	}
}

// unlocks checks the way of a key whose passphrase is asked for, without a terminal.
func (k keyFolder) unlocks(path string) {
	k.Helper()
	content, err := os.ReadFile(path)
	k.must(err)
	file, err := inspectKey(path, content)
	if err != nil || !file.asksPassphrase {
		k.Fatalf("%s gave %+v, %v", path, file, err)
	}
	signer, err := ssh.ParsePrivateKeyWithPassphrase(content, []byte("secret"))
	k.must(err)
	k.must(signAndRevoke(signer))
}

func TestEachKeyInEachFormat(t *testing.T) {
	for kind, refusal := range map[string]string{
		"ed25519": "", "ecdsa -b 256": "", "ecdsa -b 384": "", "ecdsa -b 521": "", "rsa -b 2048": "", "rsa -b 3072": "",
		"rsa -b 1024": "under 2048 bits", "dsa": `"ssh-dss" cannot be a fleet key`,
	} {
		t.Run(kind, func(t *testing.T) {
			k := newKeyFolder(t)
			k.startAgent()
			err := exec.Command("sh", "-c", "ssh-keygen -q -N '' -f made -t "+kind).Run()
			if err != nil && kind == "dsa" {
				t.Skip("this ssh-keygen makes no DSA keys")
			}
			k.must(err)
			for _, format := range []string{"RFC4716", "PEM", "PKCS8"} { // The first gives OpenSSH's own.
				k.shell(fmt.Sprintf("for f in plain locked; do cp made $f; cp made.pub $f.pub; done; ssh-keygen -p -m %s -N '' -f plain; ssh-keygen -p -m %[1]s -a 1 -N secret -f locked", format))
				if refusal != "" {
					for _, path := range []string{"plain", "locked", "locked.pub"} {
						k.refuses(path, refusal)
					}
					continue
				}
				k.works("plain")
				k.refuses("plain.pub", "only the public half")
				if format == "PKCS8" && kind != "ed25519" {
					k.refuses("locked", "encrypted PKCS #8")
				} else {
					k.unlocks("locked")
				}
				k.shell("ssh-add locked")
				k.works("locked")
				k.works("locked.pub")
				k.shell("ssh-add -D")
			}
		})
	}
}

func TestEachCipher(t *testing.T) {
	k := newKeyFolder(t)
	k.startAgent()
	ciphers, err := exec.Command("ssh", "-Q", "cipher").Output()
	k.must(err)
	for cipher := range strings.FieldsSeq(string(ciphers)) {
		k.shell(fmt.Sprintf("ssh-keygen -q -t ed25519 -a 1 -N secret -Z %s -f %[1]s; rm %[1]s.pub", cipher))
		if cipher == "aes256-ctr" || cipher == "aes256-cbc" {
			k.unlocks(cipher)
		} else {
			k.refuses(cipher, "only ssh-agent can open")
		}
		k.shell("ssh-add " + cipher)
		k.works(cipher)
	}
}

func TestFilesBesideAKey(t *testing.T) {
	k := newKeyFolder(t)
	k.startAgent()
	k.shell(`ssh-keygen -q -t ed25519 -N '' -f ca; ssh-keygen -q -t ecdsa -m PKCS8 -N secret -f key
		ssh-keygen -q -s ca -I someone key.pub; ssh-add key; cp key alone; head -c 200 ca >cut
		for format in RFC4716 PEM PKCS8; do ssh-keygen -q -t rsa -b 2048 -N '' -f rsa$format; ssh-keygen -e -m $format -f rsa$format >$format; done`)
	k.works("key")
	k.refuses("key-cert.pub", "is a certificate")
	k.refuses("alone", "no .pub file beside it")
	k.refuses("cut", "damaged")
	for _, format := range []string{"RFC4716", "PEM", "PKCS8"} {
		k.refuses(format, "export format")
	}
}

// ssh-keygen takes minutes to make such a key.
func TestTheLongestRSAKeyIsRefusedBeforeItSigns(t *testing.T) {
	k := newKeyFolder(t)
	public, err := ssh.NewPublicKey(&rsa.PublicKey{N: new(big.Int).Lsh(big.NewInt(1), 16383), E: 65537})
	k.must(err)
	k.must(os.WriteFile("key.pub", ssh.MarshalAuthorizedKey(public), 0o600))
	k.refuses("key.pub", "over 15360 bits")
}

// A tokenAgent stands in for an ssh-agent with one FIDO key.
type tokenAgent struct {
	agent.Agent
	token   ssh.Signer
	refuses bool
}

func (a tokenAgent) List() ([]*agent.Key, error) {
	public := a.token.PublicKey()
	return []*agent.Key{{Format: public.Type(), Blob: public.Marshal()}}, nil
}

func (a tokenAgent) Sign(_ ssh.PublicKey, data []byte) (*ssh.Signature, error) {
	if a.refuses {
		return nil, errors.New("no PIN was given")
	}
	return a.token.Sign(rand.Reader, data)
}

// serveOnce gives the agent to the next client.
func (k keyFolder) serveOnce(a agent.Agent) {
	l, err := net.Listen("unix", "agent")
	k.must(err)
	go func() {
		conn, err := l.Accept()
		l.Close()
		if err == nil {
			defer conn.Close()
			_ = agent.ServeAgent(a, conn) // It ends when the client leaves.
		}
	}()
}

// writeHandle writes the private file of a token's key, of which only the header is ever read.
func (k keyFolder) writeHandle(public ssh.PublicKey, cipher string) {
	fields := ssh.Marshal(struct {
		Cipher, KDF, KDFOptions string
		Count                   uint32
		Public, Private         []byte
	}{Cipher: cipher, KDF: "none", Count: 1, Public: public.Marshal()})
	block := &pem.Block{Type: "OPENSSH PRIVATE KEY", Bytes: append([]byte(openSSHMagic), fields...)}
	k.must(os.WriteFile("key", pem.EncodeToMemory(block), 0o600))
}

func TestAKeyOnAToken(t *testing.T) {
	k := newKeyFolder(t)
	for _, keyType := range []string{ssh.KeyAlgoSKED25519, ssh.KeyAlgoSKECDSA256} {
		for _, flags := range []byte{0, testrig.Touched, testrig.Verified, testrig.Touched | testrig.Verified} {
			for _, cipher := range []string{"none", "aes256-ctr"} {
				token := testrig.NewToken(t, keyType, flags)
				k.writeHandle(token.PublicKey(), cipher)
				k.refuses("key", "on a FIDO token")
				k.serveOnce(tokenAgent{token: token})
				k.works("key")
				k.serveOnce(tokenAgent{token: token, refuses: true})
				k.refuses("key", "refused to sign")
			}
		}
	}
}
