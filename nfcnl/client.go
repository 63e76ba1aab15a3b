package nfcnl

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Client sends commands to the kernel. It is safe for concurrent use.
type Client struct {
	mu     sync.Mutex // held from a request until its last reply
	conn   *genetlink.Conn
	raw    *netlink.Conn // beneath conn, which cannot send two messages at once
	family genetlink.Family
	group  uint32 // the multicast group that carries events
}

// Dial connects to the kernel. It fails with [ErrUnavailable] if the kernel has
// no NFC support loaded.
func Dial() (*Client, error) {
	raw, err := netlink.Dial(genetlink.Protocol, &netlink.Config{PID: freshPort()})
	if err != nil {
		return nil, fmt.Errorf("open a generic netlink socket: %w", err)
	}
	c, err := newClient(genetlink.NewConn(raw))
	if err != nil {
		return nil, errors.Join(err, raw.Close())
	}
	c.raw = raw
	return c, nil
}

// freshPort returns a port id that no recent socket is likely to have had. Some time after
// a socket has closed, the kernel stops each poll that was started from its port id. Left
// to itself, it would give that id to this process's next socket.
func freshPort() uint32 {
	// The kernel's own choices are process ids and negative numbers.
	const first, end = 1 << 22, 1 << 31
	return first + rand.Uint32N(end-first)
}

func newClient(conn *genetlink.Conn) (*Client, error) {
	family, err := conn.GetFamily(unix.NFC_GENL_NAME)
	if err != nil {
		return nil, fmt.Errorf("find the nfc netlink family: %w", translate(unix.NFC_CMD_UNSPEC, err))
	}
	i := slices.IndexFunc(family.Groups, func(g genetlink.MulticastGroup) bool {
		return g.Name == unix.NFC_GENL_MCAST_EVENT_NAME
	})
	if i < 0 {
		return nil, fmt.Errorf("the nfc netlink family has no event group: %w", ErrUnavailable)
	}
	return &Client{conn: conn, family: family, group: family.Groups[i].ID}, nil
}

// Close ends the polls that c started. Links and subscriptions go on.
func (c *Client) Close() error { return c.conn.Close() }

// request is one command for one adapter.
type request struct {
	action  string // for errors: a phrase that the adapter's name completes
	command uint8
	device  uint32
	attrs   func(*netlink.AttributeEncoder) // beyond the device index; may be nil
}

func (r request) fail(err error) error {
	return fmt.Errorf("%s %s%d: %w", r.action, namePrefix, r.device, err)
}

// do sends a request whose only answer is an acknowledgement.
func (c *Client) do(r request) error {
	_, err := c.send(r, netlink.Acknowledge)
	return err
}

// doAfter sends two such requests in one system call, and returns the answer to
// the second.
func (c *Client) doAfter(first, second request) error {
	var batch []netlink.Message
	for _, r := range []request{first, second} {
		data, err := r.encode()
		if err == nil {
			data, err = genetlink.Message{Header: genetlink.Header{Command: r.command, Version: c.family.Version}, Data: data}.MarshalBinary()
		}
		if err != nil {
			return second.fail(err)
		}
		header := netlink.Header{Type: netlink.HeaderType(c.family.ID), Flags: netlink.Request | netlink.Acknowledge}
		batch = append(batch, netlink.Message{Header: header, Data: data})
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.raw.SendMessages(batch)
	if err == nil {
		_, _ = c.raw.Receive()
		_, err = c.raw.Receive()
	}
	if err != nil {
		return second.fail(translate(second.command, err))
	}
	return nil
}

// get sends a request that has exactly one answer, and returns its attributes.
func (c *Client) get(r request) ([]byte, error) {
	replies, err := c.send(r, 0)
	if err != nil {
		return nil, err
	}
	if len(replies) != 1 {
		return nil, r.fail(fmt.Errorf("%w: %d replies, not one", errMalformed, len(replies)))
	}
	return replies[0].Data, nil
}

func (r request) encode() ([]byte, error) {
	ae := netlink.NewAttributeEncoder()
	ae.Uint32(unix.NFC_ATTR_DEVICE_INDEX, r.device)
	if r.attrs != nil {
		r.attrs(ae)
	}
	return ae.Encode()
}

func (c *Client) send(r request, flags netlink.HeaderFlags) ([]genetlink.Message, error) {
	data, err := r.encode()
	if err != nil {
		return nil, r.fail(err)
	}
	replies, err := c.execute(r.command, flags, data)
	if err != nil {
		return nil, r.fail(err)
	}
	return replies, nil
}

func (c *Client) execute(command uint8, flags netlink.HeaderFlags, data []byte) ([]genetlink.Message, error) {
	msg := genetlink.Message{Header: genetlink.Header{Command: command, Version: c.family.Version}, Data: data}
	c.mu.Lock()
	defer c.mu.Unlock()
	replies, err := c.conn.Execute(msg, c.family.ID, netlink.Request|flags)
	return replies, translate(command, err)
}
