package integration

import (
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"os/exec"
	"slices"
	"testing"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// A bus is a test's own, with the limits of a system bus.
type bus struct {
	*world
	launcher func(*bus) *program
	running  *program
}

// onEachBus runs test in a world whose daemon a is on a bus of each kind.
func onEachBus(t *testing.T, test func(*testing.T, *busClient)) {
	testrig.Needs(t, "a bus")
	for name, launcher := range map[string]func(*bus) *program{"dbus-daemon": (*bus).launchDaemon, "dbus-broker": (*bus).launchBroker} {
		t.Run(name, func(t *testing.T) {
			b := &bus{world: newWorld(t), launcher: launcher}
			t.Setenv("DBUS_SESSION_BUS_ADDRESS", b.address())
			b.running = launcher(b)
			test(t, overSimWith(t, []string{"--bus", "session"}, nil).dialBus(b))
		})
	}
}

func (b *bus) address() string { return "unix:path=" + b.path("bus") }

func (b *bus) restart() {
	b.must(b.running.cmd.Process.Kill())
	_, _, _ = b.running.wait()
	b.must(os.Remove(b.path("bus")))
	b.running = b.launcher(b)
}

// launchDaemon does not use session.conf, which lifts the limits.
func (b *bus) launchDaemon() *program {
	b.writeFile("bus.conf", `<busconfig><listen>`+b.address()+`</listen><auth>EXTERNAL</auth><policy context="default">
		<allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy></busconfig>`, 0o600)
	p := b.launch(exec.CommandContext(b.ctx, "dbus-daemon", "--config-file", "bus.conf", "--nofork", "--print-address"))
	p.prints("unix:")
	return p
}

// brokerProgram is Debian's dbus-broker. It is unpacked and not installed, since installing
// it would replace the machine's own bus.
func brokerProgram() (string, error) {
	root, err := testrig.Unpacked("dbus-broker")
	return root + "/usr/bin/dbus-broker", err
}

// launchBroker does the work of dbus-broker-launch, which needs systemd.
func (b *bus) launchBroker() *program {
	path, err := brokerProgram()
	b.must(err)
	controller, theirs := b.dialController()
	defer theirs.Close()
	cmd := exec.CommandContext(b.ctx, path, "--controller", "3", "--machine-id", fmt.Sprintf("%032d", 1),
		"--max-bytes", "536870912", "--max-fds", "4096", "--max-matches", "16384")
	cmd.ExtraFiles = []*os.File{theirs}
	p := b.launch(cmd)

	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: b.path("bus")})
	b.must(err)
	l.SetUnlinkOnClose(false)
	listening, err := l.File()
	b.must(errors.Join(err, l.Close()))
	defer listening.Close()
	b.must(controller.Auth(nil))
	var fd dbus.UnixFD
	raw, err := listening.SyscallConn() // Fd would make the socket block.
	b.must(errors.Join(err, raw.Control(func(n uintptr) { fd = dbus.UnixFD(n) })))
	b.must(controller.Object("org.bus1.DBus.Broker", "/org/bus1/DBus/Broker").Call("org.bus1.DBus.Broker.AddListener", 0,
		dbus.ObjectPath("/org/bus1/DBus/Listener/0"), fd, dbus.MakeVariant(openPolicy())).Err)
	return p
}

// dialController returns a connection, and its other end for dbus-broker. A socket pair will
// not do, since godbus 5.1 can only dial an address.
func (b *bus) dialController() (*dbus.Conn, *os.File) {
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: b.path("controller")})
	b.must(err)
	defer l.Close()
	controller, err := dbus.Dial("unix:path=" + b.path("controller"))
	b.must(err)
	b.Cleanup(func() { controller.Close() })
	accepted, err := l.AcceptUnix()
	b.must(err)
	defer accepted.Close()
	theirs, err := accepted.File()
	b.must(err)
	return controller, theirs
}

// A brokerPolicy is the form in which dbus-broker takes a policy.
type brokerPolicy struct {
	Users []struct {
		UID   uint32
		Rules brokerRules
	}
	Groups []struct {
		IsGroup     bool
		First, Last uint32
		Rules       brokerRules
	}
	SELinux  []struct{ Name, Label string }
	AppArmor bool
	BusType  string
}

type brokerRules struct {
	Connect  bool
	Priority uint64
	Own      []ownRule
	Send     []messageRule
	Receive  []messageRule
}

type ownRule struct {
	Allow    bool
	Priority uint64
	IsPrefix bool
	Name     string
}

type messageRule struct {
	Allow                         bool
	Priority                      uint64
	Name, Path, Interface, Member string
	Type, Broadcast               uint32
	MinFDs, MaxFDs                uint64
}

// openPolicy lets every user do everything.
func openPolicy() brokerPolicy {
	anyMessage := []messageRule{{Allow: true, Priority: 1, MaxFDs: math.MaxUint64}}
	p := brokerPolicy{BusType: "session"}
	p.Users = slices.Grow(p.Users, 1)[:1]
	p.Users[0].UID, p.Users[0].Rules = math.MaxUint32, brokerRules{true, 1, []ownRule{{true, 1, true, ""}}, anyMessage, anyMessage}
	return p
}
