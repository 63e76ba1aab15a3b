package access

import (
	"errors"
	"fmt"
	"net"
	"unsafe"

	"golang.org/x/sys/unix"
)

// CallerOf returns who connected conn.
func CallerOf(conn *net.UnixConn) (c Caller, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return c, err
	}
	controlErr := raw.Control(func(fd uintptr) {
		var cred *unix.Ucred
		if cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			c = Caller{UID: cred.Uid, PID: uint32(cred.Pid), GIDs: append(peerGroups(fd), cred.Gid)}
		}
	})
	if err = errors.Join(controlErr, err); err != nil {
		return c, fmt.Errorf("cannot tell who is calling: %w", err)
	}
	return c, nil
}

// peerGroups returns the supplementary groups, or none if the kernel will not say.
func peerGroups(fd uintptr) []uint32 {
	const gidSize = 4
	for size := uint32(32 * gidSize); ; { // ERANGE comes with the size that is needed.
		gids := make([]uint32, size/gidSize)
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&gids[0])), uintptr(unsafe.Pointer(&size)), 0)
		if errno == 0 {
			return gids[:size/gidSize]
		}
		if errno != unix.ERANGE {
			return nil
		}
	}
}
