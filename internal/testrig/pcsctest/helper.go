package pcsctest

import (
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// With these in its environment, a program that imports this package is the helper instead.
// The helper lives in the new namespaces. It runs pcscd until its control socket closes, and
// meanwhile hands out connections to the slots, whose ports only it can reach.
const helperDir, helperProgram = "PCSCTEST_DIR", "PCSCTEST_PCSCD"

func init() {
	if dir := os.Getenv(helperDir); dir != "" {
		if err := help(dir, os.Getenv(helperProgram)); err != nil {
			log.Fatal(err)
		}
		os.Exit(0)
	}
}

func help(dir, program string) error {
	const control = 3
	unix.CloseOnExec(control)
	if err := isolate(dir); err != nil {
		return err
	}
	pcscd := exec.Command(program, "--foreground", "--info", "--config", dir+"/conf")
	pcscd.Stdout, pcscd.Stderr = os.Stdout, os.Stdout
	pcscd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := pcscd.Start(); err != nil {
		return err
	}
	os.Stdout.Close()
	defer func() { _, _ = pcscd.Process.Kill(), pcscd.Wait() }() // It may have ended already.
	for slot := make([]byte, 1); ; {
		switch n, err := unix.Read(control, slot); {
		case errors.Is(err, unix.EINTR):
		case n < 1:
			return nil
		default:
			if err := handOutSlot(control, int(slot[0])); err != nil {
				return err
			}
		}
	}
}

// isolate puts pcscd's socket in dir, hides the real readers from it, and brings up the loopback device.
func isolate(dir string) error {
	err := errors.Join(
		unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""), unix.Mount("tmpfs", "/run", "tmpfs", 0, ""),
		os.RemoveAll(dir+"/run/pcscd.comm"), os.RemoveAll(dir+"/run/pcscd.pid"),
	)
	if err == nil {
		err = errors.Join(os.Mkdir("/run/pcscd", 0o755), unix.Mount(dir+"/run", "/run/pcscd", "", unix.MS_BIND, ""))
	}
	for _, hidden := range []string{"/usr/lib/pcsc", "/dev/bus/usb"} {
		if _, absent := os.Stat(hidden); absent == nil {
			err = errors.Join(err, unix.Mount("tmpfs", hidden, "tmpfs", 0, ""))
		}
	}
	fd, socketErr := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	lo, nameErr := unix.NewIfreq("lo")
	if err := errors.Join(err, socketErr, nameErr); err != nil {
		return err
	}
	lo.SetUint16(unix.IFF_UP)
	return errors.Join(unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, lo), unix.Close(fd))
}

func handOutSlot(control, slot int) error {
	conn, err := net.DialTCP("tcp4", nil, &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: firstPort + slot})
	if err != nil {
		return unix.Sendmsg(control, []byte{0}, nil, nil, 0)
	}
	defer conn.Close()
	file, err := conn.File()
	if err != nil {
		return err
	}
	defer file.Close()
	return unix.Sendmsg(control, []byte{0}, unix.UnixRights(int(file.Fd())), nil, 0)
}

func askForSlot(control *net.UnixConn, slot int) (*net.TCPConn, error) {
	if _, err := control.Write([]byte{byte(slot)}); err != nil {
		return nil, err
	}
	rights := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := control.ReadMsgUnix(make([]byte, 1), rights)
	messages, _ := unix.ParseSocketControlMessage(rights[:n]) // With none, the next check fails.
	if err != nil || len(messages) != 1 {
		return nil, errors.Join(fmt.Errorf("pcscd has no slot %d", slot), err)
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fds[0]), "slot")
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}
