package busserver

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
)

// socketOf returns the path of the "system" or "session" bus.
func socketOf(bus string) (string, error) {
	address := cmp.Or(os.Getenv("DBUS_SYSTEM_BUS_ADDRESS"), "unix:path=/run/dbus/system_bus_socket")
	if bus != "system" {
		address = cmp.Or(os.Getenv("DBUS_SESSION_BUS_ADDRESS"), "unix:path="+os.Getenv("XDG_RUNTIME_DIR")+"/bus")
	}
	for entry := range strings.SplitSeq(address, ";") {
		for option := range strings.SplitSeq(strings.TrimPrefix(entry, "unix:"), ",") {
			key, value, _ := strings.Cut(option, "=")
			if prefix, ok := map[string]string{"path": "", "abstract": "@"}[key]; ok {
				path, err := dbus.UnescapeBusAddressValue(value)
				return prefix + path, err
			}
		}
	}
	return "", fmt.Errorf("the bus address %q names no Unix socket, and only that can carry descriptors", address)
}

// dial connects to a bus through a filter that lets descriptors out and none in.
// No method here takes a descriptor. godbus leaks those that nobody takes, and
// panics on an array of them, which any agent could send as its answer.
func dial(ctx context.Context, bus string, options ...dbus.ConnOption) (*dbus.Conn, error) {
	path, err := socketOf(bus)
	if err != nil {
		return nil, err
	}
	outer, err := new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: path})
	if err != nil {
		return nil, err
	}
	inner, ours, err := dialSelf(options)
	if err != nil {
		return nil, errors.Join(err, outer.Close())
	}
	end := func(error) { _, _ = outer.Close(), ours.Close() }
	go func() { end(passOut(ours, outer)) }()
	go func() { end(passIn(bufio.NewReader(outer), ours)) }()
	return inner, nil
}

// dialSelf returns a godbus connection and its other end. godbus 5.1 can only dial an address, so
// it gets one that lasts for a moment, and at which no other process is served.
func dialSelf(options []dbus.ConnOption) (*dbus.Conn, *net.UnixConn, error) {
	name := "nfcsecd-" + rand.Text()
	l, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: "@" + name})
	if err != nil {
		return nil, nil, err
	}
	defer l.Close()
	conn, err := dbus.Dial("unix:abstract="+name, options...)
	if err != nil {
		return nil, nil, err
	}
	for {
		other, err := l.AcceptUnix()
		if err != nil {
			return nil, nil, errors.Join(err, conn.Close())
		}
		if caller, err := access.CallerOf(other); err == nil && int(caller.PID) == os.Getpid() {
			return conn, other, nil
		}
		other.Close()
	}
}

// The fixed start of every message, and where it has the lengths of the rest.
const fixed, bodyLen, fieldsLen, align = 16, 4, 12, 8

// maxFields is the longest array, and so the longest header, that D-Bus allows.
const maxFields = 1 << 26

var byteOrders = map[byte]binary.ByteOrder{'l': binary.LittleEndian, 'B': binary.BigEndian}

// headerLen returns the length of a message's header, with its padding, from its fixed start.
func headerLen(start []byte) int {
	return fixed + (int(byteOrders[start[0]].Uint32(start[fieldsLen:]))+align-1)/align*align
}

// passOut writes each message by itself. A descriptor belongs to the message that it is
// written with, and dbus-broker throws off a client that attaches one to another.
func passOut(from, to *net.UnixConn) error {
	for line := ""; line != "BEGIN\r\n"; { // the authentication
		var b [1]byte
		if _, err := from.Read(b[:]); err != nil {
			return err
		}
		if _, err := to.Write(b[:]); err != nil {
			return err
		}
		if strings.HasSuffix(line, "\n") {
			line = ""
		}
		line += string(b[:])
	}
	for {
		if err := passMessage(from, to); err != nil {
			return err
		}
	}
}

func passMessage(from, to *net.UnixConn) error {
	message, oob := make([]byte, fixed), make([]byte, unix.CmsgSpace(4))
	n, oobn, _, _, err := from.ReadMsgUnix(message, oob)
	if err != nil {
		return err
	}
	if f := unixsock.ReceivedFile(oob[:oobn]); f != nil {
		defer f.Close()
	}
	if _, err := io.ReadFull(from, message[n:]); err != nil {
		return err
	}
	message = append(message, make([]byte, headerLen(message)-fixed+int(byteOrders[message[0]].Uint32(message[bodyLen:])))...)
	if _, err := io.ReadFull(from, message[fixed:]); err != nil {
		return err
	}
	sent, _, err := to.WriteMsgUnix(message, oob[:oobn], nil)
	if err == nil && sent < len(message) {
		_, err = to.Write(message[sent:])
	}
	return err
}

// passIn reads with no room for descriptors, so the kernel closes them, and
// clears their count in each header. The bus has checked the framing.
func passIn(from *bufio.Reader, to io.Writer) error {
	countField := []byte{byte(dbus.FieldUnixFDs), 1, 'u', 0}
	for {
		first, err := from.Peek(1)
		if err != nil {
			return err
		}
		order := byteOrders[first[0]]
		var head []byte
		var body int64
		if order == nil { // a line of the authentication
			head, err = from.ReadSlice('\n')
		} else if head, err = from.Peek(fixed); err == nil {
			body = int64(order.Uint32(head[bodyLen:]))
			if order.Uint32(head[fieldsLen:]) > maxFields {
				return errors.New("a message's header is too long")
			}
			head = make([]byte, headerLen(head))
			_, err = io.ReadFull(from, head)
			for at := fixed; at < len(head); at += align {
				if bytes.HasPrefix(head[at:], countField) {
					clear(head[at+len(countField) : at+align])
				}
			}
		}
		if err == nil {
			_, err = to.Write(head)
		}
		if err == nil {
			_, err = io.CopyN(to, from, body)
		}
		if err != nil {
			return err
		}
	}
}
