package boardtest

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"
	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/network"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/socket"
)

// What every Machine has.
const (
	User     = "admin" // the account that gets the ssh keys
	Address  = "192.0.2.7"
	Network  = "Home" // with WPA2
	Password = "correct horse"

	OpenNetwork = "Cafe"
	// FarNetwork is open, and on a channel that the rules of the US lack.
	FarNetwork = "Far"

	// OfficeNetwork admits Identity with Password. The CA of its server is OfficeCA.
	OfficeNetwork = "Office"
	Identity      = "robin"
	ServerName    = "radius.example.com"

	WiredAddress = "198.51.100.7"
	Gateway      = "192.0.2.1"
	Gateway6     = "2001:db8::1"
)

// A Machine is a board without its daemon: a root folder, and a stand-in for the kernel,
// NetworkManager, systemd and hostnamed.
type Machine struct {
	Root string

	t testing.TB

	mu       sync.Mutex
	peers    []*busPeer
	failing  string            // a method of the bus
	before   map[string]func() // by method of the bus
	country  string
	hostName string
	sshRuns  bool
	profiles map[dbus.ObjectPath]profile
	active   dbus.ObjectPath // the profile in use
	wired    dbus.ObjectPath // the same for the wired port
	counter  int64           // numbers the scans, profiles and jobs
	traits   Traits
	realSSHD bool
}

// Traits are the ways in which a Machine or its surroundings may differ from a new one.
type Traits struct {
	Cable, NoDHCP      bool
	Announced          string // the country that the access point of Network announces
	ReadOnly, InMemory bool
	Behind             time.Duration // its clock
	Synchronised       bool
}

// SetTraits replaces all of them.
func (m *Machine) SetTraits(traits Traits) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.traits = traits
}

// Traits returns the present ones.
func (m *Machine) Traits() Traits {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.traits
}

// NewMachine gives a folder the account User, which has the ID of whoever runs the test.
func NewMachine(t testing.TB, root string) *Machine {
	m := &Machine{Root: root, t: t, hostName: "stock", profiles: map[dbus.ObjectPath]profile{}, active: "/"}
	m.Write("etc/passwd", fmt.Sprintf("%s:x:%d:%d::/home/%[1]s:/bin/sh\n", User, os.Getuid(), os.Getgid()))
	m.Write("etc/hosts", "127.0.0.1\tlocalhost\n127.0.1.1\tstock\n")
	must(t, os.MkdirAll(filepath.Join(root, "home", User), 0o700))
	must(t, os.MkdirAll(filepath.Join(root, "etc/ssh"), 0o700))
	return m
}

// Write replaces a file below the root.
func (m *Machine) Write(name, content string) {
	m.t.Helper()
	path := filepath.Join(m.Root, name)
	must(m.t, os.MkdirAll(filepath.Dir(path), 0o700))
	must(m.t, os.WriteFile(path, []byte(content), 0o600))
}

// Read returns a file below the root, or "" if there is none.
func (m *Machine) Read(name string) string {
	content, _ := os.ReadFile(filepath.Join(m.Root, name))
	return string(content)
}

// Serve starts the real service, and returns once it listens. It runs until stop is called, or the test ends.
func (m *Machine) Serve(daemon socket.Client) (stop func()) {
	m.t.Helper()
	ctx, cancel := context.WithCancelCause(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		err := board.Serve(ctx, m.forService(), daemon, slog.New(slog.NewTextHandler(m.t.Output(), nil)))
		cancel(err)
	})
	stop = func() {
		cancel(nil)
		running.Wait()
	}
	m.t.Cleanup(stop)
	err := await(ctx, daemon, func(s socket.Status) bool {
		return slices.Contains(s.Services, plan.Service) && slices.Contains(s.Services, plan.NetworkService)
	})
	if err != nil {
		m.t.Fatalf("the service does not listen: %v, %v", err, context.Cause(ctx))
	}
	return stop
}

func (m *Machine) forService() board.Machine {
	radio := network.Radio{
		Country: func() string { return m.System().Country },
		IsMixed: func() bool { return false },
		AskForCountry: func(country string) error {
			m.mu.Lock()
			defer m.mu.Unlock()
			if m.countryInForce() == m.country { // The kernel ignores a request while it follows an access point.
				m.country = country
			}
			return nil
		},
	}
	answers := func(_ context.Context, _ string, host netip.Addr) (bool, error) {
		return host.String() == Gateway || host.String() == Gateway6, nil
	}
	clock := board.Clock{
		Now:            func() time.Time { return time.Now().Add(-m.Traits().Behind) },
		IsSynchronised: func() bool { return m.Traits().Synchronised },
		Set: func(to time.Time) error {
			m.mu.Lock()
			defer m.mu.Unlock()
			m.traits.Behind = time.Since(to)
			return nil
		},
	}
	return board.Machine{
		Root:         m.Root,
		DialBus:      m.dialBus,
		System:       network.System{Radio: radio, Answers: answers, Sync: func() {}},
		Clock:        clock,
		HostName:     func() (string, error) { return m.System().HostName, nil },
		MakeHostKeys: m.makeHostKey,
		AskSSHD:      m.askSSHD,
		DialSSHD:     m.dialSSHD,
		CanWrite:     func(string) bool { return !m.Traits().ReadOnly },
		Lasts:        func(string) bool { return !m.Traits().InMemory },
	}
}

// countryInForce needs the lock.
func (m *Machine) countryInForce() string {
	if m.traits.Announced != "" && m.profiles[m.active].network() == Network {
		return m.traits.Announced
	}
	return m.country
}

// newKey returns a public ssh key, as a line of authorized_keys with no line end.
func newKey() string {
	public, _, _ := ed25519.GenerateKey(nil) // The system's randomness does not fail.
	key, _ := ssh.NewPublicKey(public)       // Package ssh knows Ed25519.
	return keyLine(key)
}

func keyLine(key ssh.PublicKey) string {
	return strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))
}

// A System is what the service has made of a Machine.
type System struct {
	Country, HostName string
	Networks          []string // those that NetworkManager has, sorted; a wired one has no name
	Joined            string   // the network in use
	SSHRuns           bool
	Keys, HostKey     string // the content of User's authorized_keys, and sshd's public key
}

// System returns the present one.
func (m *Machine) System() System {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := System{
		Country: m.countryInForce(), HostName: m.hostName, Joined: m.profiles[m.active].network(), SSHRuns: m.sshRuns,
		Keys: m.Read("home/" + User + "/.ssh/authorized_keys"), HostKey: m.Read(hostKeyFile + ".pub"),
	}
	for _, p := range m.profiles {
		s.Networks = append(s.Networks, p.network())
	}
	slices.Sort(s.Networks)
	return s
}

// Setting returns a value of the Wi-Fi profile in use, as text.
func (m *Machine) Setting(section, key string) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return fmt.Sprint(m.profiles[m.active].settings[section][key].Value())
}

// Fail makes every call of a method on the bus fail, such as "StopUnit", until Fail is called again.
// That ends a request at the step where a power cut could.
func (m *Machine) Fail(method string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failing = method
}

// Before has act run ahead of every call of a method on the bus. act must not use the Machine.
func (m *Machine) Before(method string, act func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.before = map[string]func(){method: act}
}

// losePower forgets what is only in memory.
func (m *Machine) losePower() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.country = ""
	for path, p := range m.profiles {
		if !p.onDisk {
			delete(m.profiles, path)
		}
	}
}
