package dbus

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/unixsock"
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
func dial(ctx context.Context, bus string) (*net.UnixConn, error) {
	path, err := socketOf(bus)
	if err != nil {
		return nil, err
	}
	outer, err := new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: path})
	if err != nil {
		return nil, err
	}
	ours, theirs, err := unixsock.Pair()
	if err != nil {
		return nil, errors.Join(err, outer.Close())
	}
	inner, err := unixsock.FromFile(theirs)
	if err != nil {
		return nil, errors.Join(err, outer.Close(), ours.Close())
	}
	end := func(error) { _, _ = outer.Close(), ours.Close() }
	go func() { end(passOut(ours, outer)) }()
	go func() { end(passIn(bufio.NewReader(outer), ours)) }()
	return inner, nil
}

func passOut(from, to *net.UnixConn) error {
	for buf, oob := make([]byte, 4096), make([]byte, unix.CmsgSpace(4)); ; {
		n, oobn, _, _, err := from.ReadMsgUnix(buf, oob)
		if err != nil {
			return err
		}
		sent, _, err := to.WriteMsgUnix(buf[:n], oob[:oobn], nil)
		if f := unixsock.ReceivedFile(oob[:oobn]); f != nil {
			f.Close()
		}
		if err == nil {
			_, err = to.Write(buf[sent:n])
		}
		if err != nil {
			return err
		}
	}
}

// passIn reads with no room for descriptors, so the kernel closes them, and
// clears their count in each header. The bus has checked the framing.
func passIn(from *bufio.Reader, to io.Writer) error {
	const fixed, bodyLen, fieldsLen, align = 16, 4, 12, 8
	countField := []byte{byte(dbus.FieldUnixFDs), 1, 'u', 0}
	for {
		first, err := from.Peek(1)
		if err != nil {
			return err
		}
		order := map[byte]binary.ByteOrder{'l': binary.LittleEndian, 'B': binary.BigEndian}[first[0]]
		var head []byte
		var body int64
		if order == nil { // a line of the authentication
			head, err = from.ReadSlice('\n')
		} else if head, err = from.Peek(fixed); err == nil {
			body = int64(order.Uint32(head[bodyLen:]))
			head = make([]byte, fixed+(order.Uint32(head[fieldsLen:])+align-1)/align*align)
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
