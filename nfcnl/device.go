package nfcnl

import (
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// namePrefix, followed by its index, is the kernel's name for an adapter.
const namePrefix = "nfc"

// Device is an NFC adapter.
type Device struct {
	Index     uint32 // what the other calls take as dev; reused after an unplug
	Name      string // such as "nfc0"
	Protocols Protocols
	Powered   bool
	Mode      Mode
}

// Devices lists the adapters.
func (c *Client) Devices() ([]Device, error) {
	replies, err := c.execute(unix.NFC_CMD_GET_DEVICE, netlink.Dump, nil)
	if err != nil {
		return nil, fmt.Errorf("list NFC adapters: %w", err)
	}
	return parseEach(replies, parseDevice)
}

// Device describes one adapter.
func (c *Client) Device(index uint32) (Device, error) {
	data, err := c.get(request{action: "describe", command: unix.NFC_CMD_GET_DEVICE, device: index})
	if err != nil {
		return Device{}, err
	}
	return parseDevice(data)
}

// PowerOn switches an adapter on. It fails with [ErrAlready] if it is on, and
// with [ErrBlocked] under rfkill.
func (c *Client) PowerOn(dev uint32) error {
	return c.do(request{action: "power on", command: unix.NFC_CMD_DEV_UP, device: dev})
}

// PowerOff switches an adapter off. It fails with [ErrAlready] if it is off,
// and with [ErrBusy] while it polls or has an active target.
func (c *Client) PowerOff(dev uint32) error {
	return c.do(request{action: "power off", command: unix.NFC_CMD_DEV_DOWN, device: dev})
}

func parseDevice(data []byte) (Device, error) {
	var d Device
	err := decode(data, func(ad *netlink.AttributeDecoder) {
		switch ad.Type() {
		case unix.NFC_ATTR_DEVICE_INDEX:
			d.Index = ad.Uint32()
		case unix.NFC_ATTR_DEVICE_NAME:
			d.Name = ad.String()
		case unix.NFC_ATTR_PROTOCOLS:
			d.Protocols = Protocols(ad.Uint32())
		case unix.NFC_ATTR_DEVICE_POWERED:
			d.Powered = ad.Uint8() != 0
		case unix.NFC_ATTR_RF_MODE:
			d.Mode = parseMode(ad.Uint8())
		}
	}, unix.NFC_ATTR_DEVICE_INDEX, unix.NFC_ATTR_DEVICE_NAME)
	return d, err
}
