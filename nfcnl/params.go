package nfcnl

import (
	"fmt"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	linkTimeoutUnit  = 10 * time.Millisecond
	maxLinkTimeout   = 255 * linkTimeoutUnit
	maxReceiveWindow = 15
	minMIU           = 128 // the kernel counts the excess over this
	maxMIU           = minMIU + 0x7ff
)

// Params are the LLCP parameters that an adapter announces to its peer.
type Params struct {
	// LinkTimeout is the longest that this side may take to answer, from 10 ms
	// to 2.55 s, rounded up to 10 ms. A Linux peer gives up after twice as long.
	LinkTimeout time.Duration

	// ReceiveWindow is how many frames of a stream may await acknowledgement,
	// from 1 to 15.
	ReceiveWindow int

	// MIU is the largest payload that this side takes, from 128 to 2175 bytes.
	MIU int
}

// Params returns an adapter's LLCP parameters.
func (c *Client) Params(dev uint32) (Params, error) {
	data, err := c.get(request{
		action: "read the LLCP parameters of", command: unix.NFC_CMD_LLC_GET_PARAMS, device: dev,
		// Linux 6.1 insists on a firmware name, and ignores its value.
		attrs: func(ae *netlink.AttributeEncoder) { ae.String(unix.NFC_ATTR_FIRMWARE_NAME, "") },
	})
	if err != nil {
		return Params{}, err
	}
	return parseParams(data)
}

// SetParams changes the parameters that are not zero in p. Call it before
// polling: during a link, a new LinkTimeout fails with [ErrBusy].
func (c *Client) SetParams(dev uint32, p Params) error {
	if p == (Params{}) {
		return nil
	}
	r := request{action: "set the LLCP parameters of", command: unix.NFC_CMD_LLC_SET_PARAMS, device: dev, attrs: p.encode}
	if err := p.check(); err != nil {
		return r.fail(err)
	}
	return c.do(r)
}

func (p Params) check() error {
	switch {
	case p.LinkTimeout != 0 && (p.LinkTimeout < linkTimeoutUnit || p.LinkTimeout > maxLinkTimeout):
		return fmt.Errorf("link timeout %v is out of range; use %v to %v", p.LinkTimeout, linkTimeoutUnit, maxLinkTimeout)
	case p.ReceiveWindow < 0 || p.ReceiveWindow > maxReceiveWindow:
		return fmt.Errorf("receive window %d is out of range; use 1 to %d", p.ReceiveWindow, maxReceiveWindow)
	case p.MIU != 0 && (p.MIU < minMIU || p.MIU > maxMIU):
		return fmt.Errorf("MIU %d is out of range; use %d to %d", p.MIU, minMIU, maxMIU)
	}
	return nil
}

func (p Params) encode(ae *netlink.AttributeEncoder) {
	if p.LinkTimeout != 0 {
		ae.Uint8(unix.NFC_ATTR_LLC_PARAM_LTO, uint8((p.LinkTimeout+linkTimeoutUnit-1)/linkTimeoutUnit))
	}
	if p.ReceiveWindow != 0 {
		ae.Uint8(unix.NFC_ATTR_LLC_PARAM_RW, uint8(p.ReceiveWindow))
	}
	if p.MIU != 0 {
		ae.Uint16(unix.NFC_ATTR_LLC_PARAM_MIUX, uint16(p.MIU-minMIU))
	}
}

func parseParams(data []byte) (Params, error) {
	var p Params
	err := decode(data, func(ad *netlink.AttributeDecoder) {
		switch ad.Type() {
		case unix.NFC_ATTR_LLC_PARAM_LTO:
			p.LinkTimeout = time.Duration(ad.Uint8()) * linkTimeoutUnit
		case unix.NFC_ATTR_LLC_PARAM_RW:
			p.ReceiveWindow = int(ad.Uint8())
		case unix.NFC_ATTR_LLC_PARAM_MIUX:
			p.MIU = minMIU + int(ad.Uint16())
		}
	}, unix.NFC_ATTR_LLC_PARAM_LTO, unix.NFC_ATTR_LLC_PARAM_RW, unix.NFC_ATTR_LLC_PARAM_MIUX)
	return p, err
}
