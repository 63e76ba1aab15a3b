package network

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// neighbourTimeout is how long a host on the link may take to answer. A switch may hold a new link back for a while.
const neighbourTimeout = 15 * time.Second

// KernelAnswers is System.Answers on this machine. The kernel asks by ARP or neighbour discovery,
// which a router answers even if it drops every ping.
func KernelAnswers(ctx context.Context, device string, host netip.Addr) (bool, error) {
	link, err := net.InterfaceByName(device)
	if err != nil {
		return false, err
	}
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return false, err
	}
	defer conn.Close()
	n := neighbour{conn, link.Index, host}
	// What the kernel remembers may be from another network.
	_, err = n.request(unix.RTM_DELNEIGH, netlink.Acknowledge, 0)
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return false, err
	}
	return await(ctx, neighbourTimeout, n.ask)
}

// A neighbour is an entry in the kernel's table of the hosts on a link.
type neighbour struct {
	conn *netlink.Conn
	link int
	host netip.Addr
}

// ask has the kernel look for the host, and reports whether the host has answered yet.
func (n neighbour) ask() (bool, error) {
	if _, err := n.request(unix.RTM_NEWNEIGH, netlink.Create|netlink.Acknowledge, unix.NTF_USE); err != nil {
		return false, err
	}
	answers, err := n.request(unix.RTM_GETNEIGH, 0, 0)
	if err != nil || len(answers) == 0 {
		return false, err
	}
	var entry unix.NdMsg
	if _, err := binary.Decode(answers[0].Data, binary.NativeEndian, &entry); err != nil {
		return false, err
	}
	return entry.State == unix.NUD_REACHABLE, nil
}

func (n neighbour) request(kind netlink.HeaderType, flags netlink.HeaderFlags, entryFlags uint8) ([]netlink.Message, error) {
	entry := unix.NdMsg{Family: unix.AF_INET6, Ifindex: int32(n.link), Flags: entryFlags}
	if n.host.Is4() {
		entry.Family = unix.AF_INET
	}
	data, _ := binary.Append(nil, binary.NativeEndian, entry)                                                  // Its size is fixed.
	address, _ := netlink.MarshalAttributes([]netlink.Attribute{{Type: unix.NDA_DST, Data: n.host.AsSlice()}}) // An address always fits.
	return n.conn.Execute(netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: append(data, address...)})
}
