package boardtest

import (
	"context"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/crypto/ssh"
	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/login"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

const hostKeyFile = "etc/ssh/ssh_host_ed25519_key"

func (m *Machine) makeHostKey(context.Context) error {
	if m.Read(hostKeyFile) != "" {
		return nil
	}
	public, private, _ := ed25519.GenerateKey(nil) // The system's randomness does not fail.
	key, _ := ssh.NewPublicKey(public)             // Package ssh knows Ed25519.
	block, _ := ssh.MarshalPrivateKey(private, "")
	path := filepath.Join(m.Root, hostKeyFile)
	return errors.Join(os.WriteFile(path, pem.EncodeToMemory(block), 0o600), os.WriteFile(path+".pub", []byte(keyLine(key)), 0o600))
}

// inNamespaces runs sshd as User, with the machine's /etc and /home and with no network.
const inNamespaces = `#!/bin/sh
exec unshare --map-root-user --mount --net sh -ec '
	mount --bind "$BOARD/etc" /etc
	mount --bind "$BOARD/home" /home
	mount --bind "$BOARD/passwd-of-sshd" /etc/passwd
	export LD_LIBRARY_PATH="$(echo "$SSHD"/usr/lib/*-linux-gnu*)"
	exec unshare --map-user=1000 --map-group=1000 "$SSHD/usr/sbin/sshd" "$@"' sshd "$@"
`

// UseRealSSHD puts Debian's sshd in place of the stand-in, with a config. The test cannot be a parallel one.
func (m *Machine) UseRealSSHD(config string) {
	files, err := testrig.Unpacked("openssh-server", "libwrap0")
	must(m.t, err)
	m.Write(login.ConfigFile, config)
	m.Write("passwd-of-sshd", User+":x:1000:1000::/home/"+User+":/bin/sh\n")
	programs := m.t.TempDir()
	must(m.t, os.WriteFile(filepath.Join(programs, "sshd"), []byte(inNamespaces), 0o700))
	must(m.t, os.Symlink("/bin", filepath.Join(m.Root, "bin")))
	m.t.Setenv("PATH", programs+":"+os.Getenv("PATH"))
	m.t.Setenv("BOARD", m.Root)
	m.t.Setenv("SSHD", files)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.realSSHD = true
}

func (m *Machine) usesRealSSHD() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.realSSHD
}

func (m *Machine) askSSHD(ctx context.Context, user string, from netip.Addr) (string, error) {
	if m.usesRealSSHD() {
		return login.AskSSHD(ctx, user, from)
	}
	return "listenaddress 0.0.0.0:22\nauthorizedkeysfile .ssh/authorized_keys\npasswordauthentication no\n", nil
}

// dialSSHD answers at every address and port.
func (m *Machine) dialSSHD(ctx context.Context, _ netip.AddrPort) (net.Conn, error) {
	if !m.System().SSHRuns {
		return nil, unix.ECONNREFUSED
	}
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	client, server := os.NewFile(uintptr(fds[0]), "client"), os.NewFile(uintptr(fds[1]), "server")
	defer client.Close()
	go func() {
		defer server.Close()
		if !m.usesRealSSHD() {
			m.standInForSSHD(server)
			return
		}
		sshd := exec.CommandContext(ctx, "sshd", "-i", "-E", os.DevNull)
		sshd.Stdin, sshd.Stdout = server, server
		_ = sshd.Run() // The client hangs up before it has logged in.
	}()
	return net.FileConn(client)
}

// standInForSSHD takes the keys in User's usual file. The client sees any failure.
func (m *Machine) standInForSSHD(socket *os.File) {
	hostKey, keyErr := ssh.ParsePrivateKey([]byte(m.Read(hostKeyFile)))
	conn, connErr := net.FileConn(socket)
	if keyErr != nil || connErr != nil {
		return
	}
	defer conn.Close()
	config := &ssh.ServerConfig{PublicKeyCallback: func(_ ssh.ConnMetadata, key ssh.PublicKey) (*ssh.Permissions, error) {
		if !strings.Contains(m.System().Keys, keyLine(key)) {
			return nil, errors.New("unknown key")
		}
		return &ssh.Permissions{}, nil
	}}
	config.AddHostKey(hostKey)
	_, _, _, _ = ssh.NewServerConn(conn, config)
}
