package nfcnl

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// What the kernel's refusals mean. A missing privilege matches [os.ErrPermission].
var (
	ErrUnavailable = errors.New("the kernel has no NFC support loaded; plug in an adapter or load its driver")
	ErrNoDevice    = errors.New("no such adapter; check that it is plugged in")
	ErrBusy        = errors.New("the adapter is busy; end its poll or link, or stop the program that uses it")
	ErrAlready     = errors.New("the adapter is already in that state")
	ErrBlocked     = errors.New("the adapter is blocked; run rfkill unblock nfc")
	ErrNoLink      = errors.New("no such link or target; poll again")
)

// ErrOverflow means that events were lost. Read the state afresh with
// [Client.Devices]; the subscription goes on with newer events.
var ErrOverflow = errors.New("NFC events were lost; read them sooner")

var (
	errPermission = errors.New("controlling an adapter needs CAP_NET_ADMIN; grant it, or run as root")
	errMalformed  = errors.New("malformed message from the kernel")
)

var meanings = map[unix.Errno]error{
	unix.ENOENT:      ErrUnavailable,
	unix.ENODEV:      ErrNoDevice,
	unix.EBUSY:       ErrBusy,
	unix.EINPROGRESS: ErrBusy,
	unix.EALREADY:    ErrAlready,
	unix.ERFKILL:     ErrBlocked,
	unix.ENOLINK:     ErrNoLink,
	unix.ENOTCONN:    ErrNoLink,
	unix.EPERM:       errPermission,
}

// translate replaces netlink's wrapping of an errno with its meaning for command.
func translate(command uint8, err error) error {
	errno, ok := errors.AsType[unix.Errno](err)
	if !ok {
		return err
	}
	meaning := meanings[errno]
	switch {
	case command == unix.NFC_CMD_STOP_POLL && errno == unix.EINVAL:
		meaning = ErrAlready
	case command == unix.NFC_CMD_START_POLL && errno == unix.ENODEV:
		meaning = fmt.Errorf("%w and powered on", ErrNoDevice)
	case command == unix.NFC_CMD_START_POLL && errno == unix.EINVAL:
		meaning = errors.New("the adapter supports none of these protocols; choose from those it lists")
	case meaning == nil:
		return errno
	}
	return fmt.Errorf("%w (%w)", meaning, errno)
}
