package emu

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// A serialLine is a pseudo-terminal that stands for a serial cable. It charges for
// each byte, and knows which baud rate the host has set.
type serialLine struct {
	master *os.File
	slave  *os.File // held open, so that the line stays up between hosts
	path   string   // a link to the slave
}

var termiosRates = map[uint32]int{unix.B115200: 115200, unix.B230400: 230400, unix.B460800: 460800, unix.B921600: 921600}

func openSerialLine(path string) (_ *serialLine, err error) {
	l := &serialLine{path: path}
	if l.master, err = os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0); err != nil {
		return nil, err
	}
	var number int
	err = l.control(func(fd int) (err error) {
		if number, err = unix.IoctlGetInt(fd, unix.TIOCGPTN); err != nil {
			return err
		}
		raw := unix.Termios{Cflag: unix.B9600 | unix.CS8 | unix.CREAD} // It must not echo before a host has come.
		return errors.Join(unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0), unix.IoctlSetTermios(fd, unix.TCSETS, &raw))
	})
	if err == nil {
		l.slave, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	}
	if err == nil {
		err = os.Symlink(l.slave.Name(), path)
	}
	if err != nil {
		l.master.Close()
		l.slave.Close()
		return nil, err
	}
	return l, nil
}

func (l *serialLine) control(op func(fd int) error) (err error) {
	raw, err := l.master.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = op(int(fd)) })
	return errors.Join(controlErr, err)
}

// hostBaud returns zero for a rate that the chip does not have.
func (l *serialLine) hostBaud() (baud int) {
	_ = l.control(func(fd int) error {
		t, err := unix.IoctlGetTermios(fd, unix.TCGETS)
		if err == nil {
			baud = termiosRates[t.Cflag&unix.CBAUD]
		}
		return err
	})
	return baud
}

// wireTime is how long n bytes take.
func wireTime(n, baud int) time.Duration {
	return time.Duration(n) * 10 * time.Second / time.Duration(baud)
}

// nap waits for times for which Go's own timers are too coarse.
func nap(d time.Duration) {
	wait := unix.NsecToTimespec(int64(d))
	for unix.Nanosleep(&wait, &wait) != nil {
		continue // A signal has interrupted it.
	}
}

func (l *serialLine) close() {
	os.Remove(l.path)
	l.master.Close()
	l.slave.Close()
}
