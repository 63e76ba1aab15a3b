// Package report holds what the daemon says about itself. The JSON keys are a
// public promise: keys may be added, and none may change.
package report

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

// Status is the answer to STATUS.
type Status struct {
	ID       string    `json:"id"`
	Label    string    `json:"label"`
	Adapters []Adapter `json:"adapters"`
	Peers    []Peer    `json:"peers"`
	Services []string  `json:"services"`
	Channels []Channel `json:"channels"`
	Ended    []Channel `json:"ended"` // channels that ended in the last few seconds

	Transports    []string `json:"transports"` // the kind of each, such as llcp
	RequirePaired bool     `json:"require_paired"`
	Resume        float64  `json:"resume_seconds"`
	TrustChanges  uint64   `json:"trust_changes"` // it grows when the trusted peers or the fleets change
	Problems      []string `json:"problems"`      // a state file that is not followed, or a clone
	Warnings      []string `json:"warnings"`      // this device's certificate ends soon, has ended, or is from the future
}

// An Adapter is one NFC controller, or the simulated one.
type Adapter struct {
	Name    string  `json:"name"`
	Role    string  `json:"role"`
	State   string  `json:"state"`
	Powered bool    `json:"powered"`           // as asked; State says what came of it
	Error   string  `json:"error,omitempty"`   // the last one since a peer linked
	Problem Problem `json:"problem,omitempty"` // the kind of Error, if that has a name
	Framing string  `json:"framing,omitempty"` // while it is linked: annex-b, llcp or iso-dep

	Hardware
}

// A Problem is a kind of adapter error that programs can tell apart. A transport puts it in the
// error's chain.
type Problem string

func (p Problem) Error() string { return string(p) }

// The problems.
const (
	NoPCSCD Problem = "no-pcscd" // pcscd is not running
	Denied  Problem = "denied"   // the daemon may not use the adapter, its port or pcscd
	InUse   Problem = "in-use"   // another program has the card or the port
)

// Hardware describes an adapter's controller. Any field may be empty.
type Hardware struct {
	Driver    string `json:"driver,omitempty"`    // the kernel's name for it, if sysfs has one
	Profile   string `json:"profile,omitempty"`   // the kind of controller
	Abilities string `json:"abilities,omitempty"` // what that kind can do, in words
	Port      string `json:"port,omitempty"`      // the serial port, if the daemon drives the controller itself
	Reader    string `json:"reader,omitempty"`    // pcscd's name for it
}

// Summary describes the controller in one line.
func (h Hardware) Summary() string {
	summary := fmt.Sprintf("driver %s, profile %s: %s", cmp.Or(h.Driver, "unnamed"), h.Profile, h.Abilities)
	if h.Reader != "" {
		return fmt.Sprintf("%q, %s", h.Reader, summary)
	}
	return summary
}

// A Peer is a device with which there is a session.
type Peer struct {
	Key         string `json:"key"` // its path on D-Bus, below the root
	ID          string `json:"id"`
	Label       string `json:"label"`
	Claimed     bool   `json:"claimed"` // the label is what the peer calls itself, and not a stored one
	Suite       string `json:"suite"`
	Adapter     string `json:"adapter"`
	Paired      bool   `json:"paired"`
	PostQuantum bool   `json:"post_quantum"`
	WantsToPair bool   `json:"wants_to_pair"`   // its user waits to compare digits
	Allow       string `json:"allow,omitempty"` // the services that it may open, if it is paired
	State       string `json:"state"`

	// Admitted is the daemon's verdict on the peer for a request that demands nothing of its own.
	// It is false for a peer that the daemon's settings, such as require_paired, keep out.
	Admitted bool `json:"admitted"`
}

// A Pairing is one entry of the answer to PEERS.
type Pairing struct {
	ID    string    `json:"id"`
	Label string    `json:"label"`
	Since time.Time `json:"since"`
	Allow string    `json:"allow"`
	Owner string    `json:"owner,omitempty"` // the fleet key that signed its certificate, if that is how it is known
}

// A Fleet is one entry of the answer to FLEET status.
type Fleet struct {
	Owner string `json:"owner"` // the fingerprint of the fleet key

	// These are of this device's certificate.
	Name    string    `json:"name"`
	Allow   string    `json:"allow"`
	State   string    `json:"state"` // valid, expired or revoked
	Signed  time.Time `json:"signed"`
	Expires time.Time `json:"expires,omitzero"`

	Now         time.Time `json:"now"`                // by which expiry is judged
	NowFrom     string    `json:"now_from,omitempty"` // what has moved Now ahead of the clock, if anything
	Members     int       `json:"members"`            // that this device has met
	Revocations int       `json:"revocations"`

	Due *Due `json:"due,omitempty"` // nil if all its lists would be empty
}

// Due lists the devices of a fleet that someone should touch.
type Due struct {
	Revocations []Device `json:"revocations"` // they may lack a revocation that this device has
	Renewals    []Device `json:"renewals"`    // this device carries a new certificate for them
	Expiring    []Device `json:"expiring"`    // their certificates have expired, or soon will
}

// A Device is a member of a fleet, as its certificate describes it.
type Device struct {
	ID      string    `json:"id"`
	Name    string    `json:"name"`
	Expires time.Time `json:"expires,omitzero"`
}

// A Channel is one stream between two programs.
type Channel struct {
	Key      string `json:"key"` // its path on D-Bus, below the root
	Service  string `json:"service"`
	Peer     string `json:"peer"`
	State    string `json:"state"`
	Reason   string `json:"reason,omitempty"` // why it broke, with any advice
	Advice   string `json:"advice,omitempty"` // the end of Reason after "; ", if that names a command
	Sent     uint64 `json:"sent"`
	Received uint64 `json:"received"`

	Arrived   uint64 `json:"arrived"`   // how many of the sent bytes the peer's daemon has
	Delivered uint64 `json:"delivered"` // how many it is known to have handed to a program
}

// The states of peers and channels.
const (
	Linked   = "linked"  // of a peer
	Waiting  = "waiting" // for the next tap
	Open     = "open"
	Finished = "finished"
	Broken   = "broken"
)

// An Event is one line of MONITOR: something that happened, or a PDU.
type Event struct {
	Time      time.Time `json:"time"`
	Adapter   string    `json:"adapter,omitempty"`
	Text      string    `json:"text"`
	Direction string    `json:"direction,omitempty"` // of a PDU
	PDU       []byte    `json:"pdu,omitempty"`
	Lost      int       `json:"lost,omitempty"` // events dropped before this one
}

// The directions of a PDU.
const (
	Sent     = "sent"
	Received = "received"
)

// MissingAdapter says that the named adapter is not in the list, or is empty if it is.
func MissingAdapter(name string, list []Adapter) string {
	var names []string
	for _, a := range list {
		if a.Name == name {
			return ""
		}
		names = append(names, a.Name)
	}
	return fmt.Sprintf("there is no adapter %.40q, and this device has %s; plug it in, or correct the name", name, cmp.Or(strings.Join(names, ", "), "none"))
}

// PairingWarnings returns what a user should know of a pairing that has succeeded.
func PairingWarnings(knownAs string, confirmed bool) (list []string) {
	if knownAs != "" {
		list = append(list, fmt.Sprintf("this ID was already paired as %q; if that is another device, the two are clones, so run nfcsec reset on one", knownAs))
	}
	if !confirmed {
		list = append(list, "the peer's nfcsecd is older, and does not confirm that it has stored this device; see nfcsec peers there")
	}
	return list
}
