package controller

import "time"

const (
	// OneFramePDU is the PDU that, with LLCP's header, fills one NFC-DEP frame. Longer
	// ones meet faults in pn533, pn544 and st21nfca: a length byte that overflows,
	// a last fragment marked "more", and fragments left over for the next link.
	OneFramePDU = 249

	// The kernel gives up on an ATR_RES after 1.34 s, and sends no event.
	slowActivation = 1500 * time.Millisecond

	// longSlot keeps stops rare on a driver of which nothing is known.
	longSlot = 750 * time.Millisecond

	// A stop that crosses an activation blocks the NCI core for 30 s, so stops must
	// be rare. But a card of a protocol that the core does not know ends the poll
	// with no event.
	nciRefresh = 10 * time.Second
)

// byDriver is searched from the top. An empty usbID matches any.
var byDriver = []struct {
	drivers []string
	usbID   string
	profile Profile
}{
	// Stopping a poll during an activation can leave the digital stack busy for
	// good, and its polls do not die, so it is left alone.
	{[]string{"port100", "trf7970a"}, "", Profile{
		Name: "digital", CanInitiate: true, CanBeTarget: true, Refresh: time.Minute, Activation: slowActivation,
		ListensWhenBusy: true, RawFrames: true,
	}},
	{[]string{"pn533_usb"}, "072f:2200", Profile{
		Name: "acr122u", CanInitiate: true, Refresh: 5 * time.Second, Activation: slowActivation,
		MIU: OneFramePDU, RaisesLink: true, Poller: ACR122U,
		Limit: "an ACR122U cannot be a target, since it cannot be made to stop listening; use role auto or initiator, and another kind of reader on the peer",
	}},
	// One poll for both roles crashes the kernel in pn533_listen_mode_timer.
	{[]string{"pn533_usb", "pn533_i2c"}, "", Profile{
		Name: "pn533", CanInitiate: true, CanBeTarget: true, Slot: 600 * time.Millisecond, Refresh: 2 * time.Second, Activation: slowActivation,
		MIU: OneFramePDU, RaisesLink: true, Poller: PN533,
	}},
	{[]string{"pn532_uart"}, "", Profile{
		Name:  "pn532-uart",
		Limit: "the kernel's pn532_uart driver cannot do peer-to-peer; take the board out of the device tree, and use --transport pn532:DEVICE",
	}},
	{[]string{"nxp-nci_i2c"}, "", Profile{
		Name: "nci", CanInitiate: true, CanBeTarget: true, PollsForTags: true, Refresh: nciRefresh, Activation: slowActivation,
		ChainsFrames: true, ReadsCards: true,
	}},
}

var (
	// nfcsim listens on one technology at a time, so alternating the roles is faster than
	// the kernel's own polling. A slot holds three tries at finding a target, and a
	// target that has not answered after two slots has changed its role.
	nfcsim = Profile{
		Name: "nfcsim", CanInitiate: true, CanBeTarget: true, Slot: 200 * time.Millisecond, Refresh: time.Minute, Activation: 400 * time.Millisecond,
		ListensWhenBusy: true, RawFrames: true,
	}

	// parentless is for the drivers that sysfs cannot tell apart, since they set no
	// parent device: st-nci, nfcmrvl and fdp on NCI; pn544, microread and st21nfca
	// on HCI.
	parentless = Profile{
		Name: "nci-or-hci", CanInitiate: true, CanBeTarget: true, PollsForTags: true, Refresh: nciRefresh, Activation: slowActivation,
		MIU: OneFramePDU,
	}

	tagsOnly = Profile{Name: "tags-only", Limit: "this adapter reads tags only; peer-to-peer needs one with NFC-DEP"}

	// unknown avoids whatever crashes one of the known drivers or stops its polls.
	unknown = Profile{
		Name: "unknown", CanInitiate: true, CanBeTarget: true, PollsForTags: true, Slot: longSlot, Refresh: nciRefresh, Activation: slowActivation,
		MIU: OneFramePDU, RaisesLink: true, RawFrames: true,
	}
)
