package nfcnl

import (
	"errors"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Target is a tag or peer that a poll found. Which of the radio's answers are
// set depends on the technology that found it.
type Target struct {
	Index     uint32 // new at every poll
	Protocols Protocols

	SensRes  uint16 // NFC-A
	SelRes   uint8  // NFC-A
	NFCID1   []byte // NFC-A
	SensBRes []byte // NFC-B
	SensFRes []byte // NFC-F
}

// StartPoll looks for targets that speak one of the initiator protocols, and
// waits to be found through one of the target protocols. Either may be zero.
// The poll ends when it succeeds, at [Client.StopPoll], or when c is closed.
// An adapter that is powered off gives [ErrNoDevice], like one that is absent.
func (c *Client) StartPoll(dev uint32, initiator, target Protocols) error {
	r, err := startPoll(dev, initiator, target)
	if err != nil {
		return err
	}
	return c.do(r)
}

// ReplacePoll is [Client.StopPoll] and [Client.StartPoll] in one system call, so
// that the adapter is without a poll for as short a time as can be. It returns
// the result of the start, whether or not there was a poll to stop.
func (c *Client) ReplacePoll(dev uint32, initiator, target Protocols) error {
	r, err := startPoll(dev, initiator, target)
	if err != nil {
		return err
	}
	return c.doAfter(request{command: unix.NFC_CMD_STOP_POLL, device: dev}, r)
}

func startPoll(dev uint32, initiator, target Protocols) (request, error) {
	r := request{action: "start polling on", command: unix.NFC_CMD_START_POLL, device: dev}
	if initiator|target == 0 {
		return r, r.fail(errors.New("no protocol to poll for; name one for either role"))
	}
	r.attrs = func(ae *netlink.AttributeEncoder) {
		ae.Uint32(unix.NFC_ATTR_IM_PROTOCOLS, uint32(initiator))
		ae.Uint32(unix.NFC_ATTR_TM_PROTOCOLS, uint32(target))
	}
	return r, nil
}

// StopPoll ends a poll. It fails with [ErrAlready] if there is none, and with
// [ErrBusy] if another client started it.
func (c *Client) StopPoll(dev uint32) error {
	return c.do(request{action: "stop polling on", command: unix.NFC_CMD_STOP_POLL, device: dev})
}

// Targets lists what the last successful poll found.
func (c *Client) Targets(dev uint32) ([]Target, error) {
	replies, err := c.send(request{action: "list the targets of", command: unix.NFC_CMD_GET_TARGET, device: dev}, netlink.Dump)
	if err != nil {
		return nil, err
	}
	return parseEach(replies, parseTarget)
}

// DeactivateTarget lets go of the active target, which frees an adapter whose
// [Client.LinkUp] got no answer. It fails with [ErrNoLink] if the target is not
// the active one.
func (c *Client) DeactivateTarget(dev, target uint32) error {
	return c.do(request{
		action: "deactivate the target of", command: unix.NFC_CMD_DEACTIVATE_TARGET, device: dev,
		attrs: func(ae *netlink.AttributeEncoder) { ae.Uint32(unix.NFC_ATTR_TARGET_INDEX, target) },
	})
}

func parseTarget(data []byte) (Target, error) {
	var t Target
	err := decode(data, func(ad *netlink.AttributeDecoder) {
		switch ad.Type() {
		case unix.NFC_ATTR_TARGET_INDEX:
			t.Index = ad.Uint32()
		case unix.NFC_ATTR_PROTOCOLS:
			t.Protocols = Protocols(ad.Uint32())
		case unix.NFC_ATTR_TARGET_SENS_RES:
			t.SensRes = ad.Uint16()
		case unix.NFC_ATTR_TARGET_SEL_RES:
			t.SelRes = ad.Uint8()
		case unix.NFC_ATTR_TARGET_NFCID1:
			t.NFCID1 = ad.Bytes()
		case unix.NFC_ATTR_TARGET_SENSB_RES:
			t.SensBRes = ad.Bytes()
		case unix.NFC_ATTR_TARGET_SENSF_RES:
			t.SensFRes = ad.Bytes()
		}
	}, unix.NFC_ATTR_TARGET_INDEX)
	return t, err
}
