package nfcnl

import (
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// LinkUp starts a passive-mode link to a target. Success is a LinkUp event.
// Failure is silence, so wait with a deadline, and after it call
// [Client.DeactivateTarget], without which the adapter stays busy.
func (c *Client) LinkUp(dev, target uint32) error {
	return c.do(request{
		action: "start a link on", command: unix.NFC_CMD_DEP_LINK_UP, device: dev,
		attrs: func(ae *netlink.AttributeEncoder) {
			ae.Uint32(unix.NFC_ATTR_TARGET_INDEX, target)
			ae.Uint8(unix.NFC_ATTR_COMM_MODE, unix.NFC_COMM_PASSIVE)
		},
	})
}

// LinkDown ends the link, in either role, and closes every LLCP socket bound to
// the adapter. It fails with [ErrAlready] if there is no link.
func (c *Client) LinkDown(dev uint32) error {
	return c.do(request{
		action: "end the link on", command: unix.NFC_CMD_DEP_LINK_DOWN, device: dev,
		// Linux 6.1 insists on a target index, and ignores its value.
		attrs: func(ae *netlink.AttributeEncoder) { ae.Uint32(unix.NFC_ATTR_TARGET_INDEX, 0) },
	})
}
