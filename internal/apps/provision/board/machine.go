package board

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/login"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/network"
)

// A Machine is all that the service uses of a board, apart from the daemon.
type Machine struct {
	// Root is the folder that holds etc, home and var.
	Root string
	// DialBus returns a new connection to the bus of NetworkManager, systemd and hostnamed.
	DialBus func() (*dbus.Conn, error)

	network.System
	Clock Clock

	HostName     func() (string, error)
	MakeHostKeys func(context.Context) error // those that sshd lacks
	AskSSHD      func(ctx context.Context, user string, from netip.Addr) (string, error)
	DialSSHD     func(context.Context, netip.AddrPort) (net.Conn, error)

	CanWrite func(folder string) bool
	Lasts    func(path string) bool // false if a restart would lose changes to the path
}

// ThisMachine returns the machine on which the program runs.
func ThisMachine() Machine {
	return Machine{
		Root:         "/",
		DialBus:      func() (*dbus.Conn, error) { return dbus.ConnectSystemBus() },
		System:       network.System{Radio: network.KernelRadio(), Answers: network.KernelAnswers, Sync: unix.Sync},
		Clock:        systemClock,
		HostName:     os.Hostname,
		MakeHostKeys: runKeygen,
		AskSSHD:      login.AskSSHD,
		DialSSHD:     login.Dial,
		CanWrite:     canWrite,
		Lasts:        lasts,
	}
}

func runKeygen(ctx context.Context) error {
	out, err := exec.CommandContext(ctx, "ssh-keygen", "-A").CombinedOutput()
	if err != nil {
		return fmt.Errorf("ssh-keygen made no host keys (%w): %.200q", err, out)
	}
	return nil
}

func (m Machine) path(name string) string { return filepath.Join(m.Root, name) }

// Has reports whether this user can see a file below the root.
func (m Machine) Has(name string) bool {
	_, err := os.Stat(m.path(name))
	return err == nil
}
