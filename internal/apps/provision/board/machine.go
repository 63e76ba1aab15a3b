package board

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/wifi"
)

// A Machine is all that the service uses of a board, apart from the daemon.
type Machine struct {
	// Root is the folder that holds etc, home and var.
	Root string
	// DialBus returns a new connection to the bus of NetworkManager, systemd and hostnamed.
	DialBus func() (*dbus.Conn, error)

	// Country returns the radio's country, or "". SetCountry sets it until the board restarts.
	Country    func() string
	SetCountry func(ctx context.Context, country string) error

	HostName     func() (string, error)
	MakeHostKeys func(context.Context) error // those that sshd lacks
	Sync         func()                      // waits until all that any program has written is on disk
}

// ThisMachine returns the machine on which the program runs.
func ThisMachine() Machine {
	return Machine{
		Root:         "/",
		DialBus:      func() (*dbus.Conn, error) { return dbus.ConnectSystemBus() },
		Country:      wifi.Country,
		SetCountry:   wifi.SetCountry,
		HostName:     os.Hostname,
		MakeHostKeys: runKeygen,
		Sync:         unix.Sync,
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
