// Package pcsctest runs Debian's pcscd with the virtual reader vpcd, in namespaces of its
// own, and puts cards on its readers. It needs no root, and leaves the machine's own
// pcscd and readers alone.
package pcsctest

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// vpcd gives each reader two slots, which listen on consecutive ports.
const firstPort, slotsPerReader = 35963, 2

// Contactless is the name of a contactless reader that has a second slot of the same kind.
const Contactless = "Virtual PCD"

// A Server is a pcscd that can be killed and started again.
type Server struct {
	Socket string

	dir, root string

	mu      sync.Mutex
	helper  *exec.Cmd
	control *net.UnixConn // to the helper; nil while pcscd is not running
	started chan struct{} // closed at the next start
}

// New prepares a server whose files are in dir. Reader n is the slots 2n and 2n+1.
func New(dir string, readers ...string) (*Server, error) {
	root, err := testrig.Unpacked("pcscd", "vsmartcard-vpcd")
	if err != nil {
		return nil, err
	}
	dir = filepath.Join(dir, "pcscd")
	s := &Server{Socket: filepath.Join(dir, "run", "pcscd.comm"), dir: dir, root: root, started: make(chan struct{})}
	if err := errors.Join(os.MkdirAll(dir+"/run", 0o755), os.MkdirAll(dir+"/conf", 0o755)); err != nil {
		return nil, err
	}
	return s, s.SetReaders(readers...)
}

// SetReaders replaces the readers, from the next Start.
func (s *Server) SetReaders(names ...string) error {
	drivers, _ := filepath.Glob(s.root + "/usr/lib/pcsc/drivers/serial/libifdvpcd.so.*.*") // The pattern is well formed.
	if len(drivers) == 0 {
		return fmt.Errorf("%s has no libifdvpcd.so; remove that folder", s.root)
	}
	driver, err := os.ReadFile(drivers[0])
	var conf strings.Builder
	for n, name := range names {
		// The driver keeps its state in global variables, so each reader needs a copy.
		copied, port := fmt.Sprintf("%s/vpcd%d.so", s.dir, n), firstPort+slotsPerReader*n
		os.Remove(copied)
		err = errors.Join(err, os.WriteFile(copied, driver, 0o755))
		fmt.Fprintf(&conf, "FRIENDLYNAME \"%s\"\nDEVICENAME /dev/null:%#x\nLIBPATH %s\nCHANNELID %#[2]x\n\n", name, port, copied)
	}
	return errors.Join(err, os.WriteFile(s.dir+"/conf/readers", []byte(conf.String()), 0o644))
}

// Start returns once pcscd serves.
func (s *Server) Start() error {
	ours, theirs, err := unixsock.Pair()
	if err != nil {
		return err
	}
	defer theirs.Close()
	cmd := exec.Command("/proc/self/exe")
	cmd.Env = append(os.Environ(), helperDir+"="+s.dir, helperProgram+"="+s.root+"/usr/sbin/pcscd")
	cmd.ExtraFiles, cmd.Stderr = []*os.File{theirs}, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	log, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err == nil {
		err = awaitReady(log)
	}
	if err == nil {
		err = awaitSocket(s.Socket)
	}
	if err != nil {
		ours.Close()
		return fmt.Errorf("start pcscd in a user namespace: %w", errors.Join(err, cmd.Wait()))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.helper, s.control = cmd, ours
	close(s.started)
	s.started = make(chan struct{})
	return nil
}

func awaitReady(log io.Reader) error {
	var seen []string
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if seen = append(seen, lines.Text()); strings.Contains(lines.Text(), "daemon ready") {
			go func() { _, _ = io.Copy(io.Discard, log) }() // It ends with pcscd.
			return nil
		}
	}
	return fmt.Errorf("it ended after:\n%s", strings.Join(seen, "\n"))
}

// awaitSocket covers the moment between pcscd's saying that it is ready and its listening.
func awaitSocket(path string) error {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
		if conn, err := net.Dial("unix", path); err == nil {
			return conn.Close()
		} else if time.Now().After(deadline) {
			return err
		}
	}
}

// Kill ends pcscd, if it runs, with no chance to clear up.
func (s *Server) Kill() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.control != nil {
		s.control.Close()
		_ = s.helper.Wait() // It has only killed pcscd.
		s.control = nil
	}
}

// dialSlot connects to a slot's port. If pcscd is not running, it returns a channel that
// closes once it does.
func (s *Server) dialSlot(slot int) (_ *net.TCPConn, started <-chan struct{}, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.control == nil {
		return nil, s.started, nil
	}
	conn, err := askForSlot(s.control, slot)
	return conn, nil, err
}
