package llcp

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"
)

// descriptor is an open socket. Its methods ask the kernel and never wait.
type descriptor int

// readiness is a set of poll(2) events.
type readiness int16

func (r readiness) has(events int16) bool { return int16(r)&events != 0 }

func (d descriptor) poll() (readiness, error) {
	fds := []unix.PollFd{{Fd: int32(d), Events: unix.POLLIN | unix.POLLOUT}}
	for {
		if _, err := unix.Poll(fds, 0); !errors.Is(err, unix.EINTR) {
			return readiness(fds[0].Revents), err
		}
	}
}

// alive fails if the kernel has closed the socket.
func (d descriptor) alive() error {
	ready, err := d.poll()
	if err == nil && ready.has(unix.POLLHUP) {
		return ErrDisconnected
	}
	return err
}

func (d descriptor) address() (*unix.SockaddrNFCLLCP, error) {
	sa, err := unix.Getsockname(int(d))
	if err != nil {
		return nil, err
	}
	return asLLCP(sa)
}

func (d descriptor) remoteMIU() (int, error) {
	miu, err := unix.GetsockoptInt(int(d), unix.SOL_NFC, unix.NFC_LLCP_REMOTE_MIU)
	if err != nil {
		return 0, err
	}
	// The end of a link resets the value, so check for that afterwards.
	return miu, d.alive()
}

// memory is the kernel's accounting for a socket.
type memory struct {
	queued int // bytes held by frames that wait to be sent, overhead included
	drops  int // frames thrown away for want of room
}

func (d descriptor) memory() (memory, error) {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(d), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return memory{}, errno
	}
	return memory{queued: int(info[unix.SK_MEMINFO_WMEM_ALLOC]), drops: int(info[unix.SK_MEMINFO_DROPS])}, nil
}

// setBuffer sizes a buffer beyond the system's limit if the process has
// CAP_NET_ADMIN, and up to that limit otherwise.
func (d descriptor) setBuffer(forced, plain, size int) error {
	size /= 2 // the kernel doubles it
	err := unix.SetsockoptInt(int(d), unix.SOL_SOCKET, forced, size)
	if errors.Is(err, unix.EPERM) {
		return unix.SetsockoptInt(int(d), unix.SOL_SOCKET, plain, size)
	}
	return err
}
