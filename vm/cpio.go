package vm

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

const (
	cpioMagic = "070701"
	cpioAlign = 4
)

// archive is a cpio archive in the "newc" format, every entry owned by root.
type archive struct {
	data    []byte
	entries int
}

func (a *archive) add(name string, mode int, content []byte) {
	a.entries++
	a.data = append(a.data, cpioMagic...)
	// Inode, mode, user, group, links, time, size, four device numbers, name size, checksum.
	for _, field := range []int{a.entries, mode, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name) + 1, 0} {
		a.data = fmt.Appendf(a.data, "%08x", field)
	}
	a.appendPadded([]byte(name + "\x00"))
	a.appendPadded(content)
}

func (a *archive) copy(name, hostPath string) error {
	info, err := os.Stat(hostPath)
	if err != nil {
		return err
	}
	content, err := os.ReadFile(hostPath)
	if err != nil {
		return err
	}
	a.add(name, unix.S_IFREG|int(info.Mode().Perm()), content)
	return nil
}

func (a *archive) appendPadded(b []byte) {
	a.data = append(a.data, b...)
	for len(a.data)%cpioAlign != 0 {
		a.data = append(a.data, 0)
	}
}
