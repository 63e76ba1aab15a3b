// Package controller knows what each kind of NFC controller can do under Linux,
// and how its driver must be handled. The table is in profiles.go.
package controller

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// A Profile describes one kind of controller.
type Profile struct {
	Name   string
	Poller Poller

	// The roles that the controller can take. If it lacks one, Limit says why, and
	// what to do about it. None can only be a target.
	CanInitiate, CanBeTarget bool
	Limit                    string

	// PollsForTags adds every protocol that the controller declares to an
	// initiator's poll. Some drivers go deaf when asked for NFC-DEP alone.
	PollsForTags bool

	// Slot is zero if one poll may cover both roles. Otherwise role auto alternates
	// between polls as initiator and as target, each at least one slot long.
	Slot time.Duration

	// Refresh is how often a poll is started afresh, since one that has died
	// sends no event.
	Refresh time.Duration

	// Activation is how long a target may take to bring a link up.
	Activation time.Duration

	// MIU is the largest PDU to send, and the largest to announce. Zero means
	// that the driver sets no limit.
	MIU int

	// RaisesLink says that an initiator's poll can bring a link up unasked.
	RaisesLink bool

	// ListensWhenBusy says that a controller that refuses to poll may still answer
	// an initiator, and that a power cycle does it no good.
	ListensWhenBusy bool

	// RawFrames says that the native transport may work.
	RawFrames bool

	// ChainsFrames is that of link.Info.
	ChainsFrames bool

	// ReadsCards says that the firmware runs ISO-DEP well enough for a phone: it chains
	// frames, and grants a card more time.
	ReadsCards bool
}

// A Poller names the code in the kernel transport that works round a driver's faults.
type Poller uint8

// The pollers.
const (
	Common Poller = iota
	PN533
	ACR122U
)

// A Controller is one adapter's hardware.
type Controller struct {
	Profile
	Driver string // empty if the kernel does not say
}

var usbAlias = regexp.MustCompile(`^usb:v([0-9A-F]{4})p([0-9A-F]{4})`)

// Identify finds the profile of an adapter on the machine whose files are root.
func Identify(root fs.FS, d nfcnl.Device) Controller {
	dir := "sys/class/nfc/" + d.Name
	_, dirErr := fs.Stat(root, dir)
	_, parentErr := fs.Lstat(root, dir+"/device")
	var driver, usbID string
	if target, err := fs.ReadLink(root, dir+"/device/driver"); err == nil {
		driver = path.Base(target)
	}
	alias, _ := fs.ReadFile(root, dir+"/device/modalias") // Only USB devices are told apart by it.
	if m := usbAlias.FindStringSubmatch(string(alias)); m != nil {
		usbID = strings.ToLower(m[1] + ":" + m[2])
	}

	switch {
	case d.Protocols&nfcnl.ProtocolNFCDEP == 0:
		return Controller{tagsOnly, driver}
	case d.Protocols == nfcnl.ProtocolNFCDEP: // No other driver declares NFC-DEP alone.
		return Controller{nfcsim, "nfcsim"}
	case dirErr == nil && errors.Is(parentErr, fs.ErrNotExist):
		return Controller{parentless, ""}
	}
	for _, r := range byDriver {
		if slices.Contains(r.drivers, driver) && (r.usbID == "" || r.usbID == usbID) {
			return Controller{r.profile, driver}
		}
	}
	return Controller{unknown, driver}
}

// Abilities says in a few words what the controller can do.
func (p Profile) Abilities() string {
	var text string
	switch {
	case !p.CanInitiate:
		return "no peer-to-peer"
	case !p.CanBeTarget:
		text = "initiator only"
	case p.Slot > 0:
		text = "initiator and target in turn"
	default:
		text = "initiator and target at once"
	}
	if p.ReadsCards {
		text += ", and a reader for phones"
	}
	if p.MIU > 0 {
		text += fmt.Sprintf(", PDUs up to %d bytes", p.MIU)
	}
	return text
}

// Describe returns what users are shown.
func (c Controller) Describe() report.Hardware {
	return report.Hardware{Driver: c.Driver, Profile: c.Name, Abilities: c.Abilities()}
}
