// Package plan has what the laptop and the board say to each other, and the checks on the settings,
// which both make.
package plan

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"

	"github.com/nfcsecd/nfcsecd/internal/api/prepared"
)

const (
	// Service is the name under which a board is set up.
	Service = prepared.Service
	// NetworkService is the right to set only the network and the country. A board answers under
	// this name too, since its daemon may keep such a peer from Service.
	NetworkService = prepared.NetworkService
	// Version is that of the lines below.
	Version = 1

	maxLine = 64 << 10
)

// A Hello is the board's first line on each channel. The laptop may then write one Request.
type Hello struct {
	Version int  `json:"version"`
	Owned   bool `json:"owned"`
	Trusted bool `json:"trusted"` // this peer may make a request

	Revoked bool `json:"revoked,omitempty"`  // the board's fleet has revoked this peer
	NoLabel bool `json:"no_label,omitempty"` // only the board's fleet can set it up
	Unclean bool `json:"unclean,omitempty"`  // the last reset has left a login or a network

	CannotStore bool `json:"cannot_store,omitempty"` // the board's card is read-only or full

	// These are only for a trusted peer.
	Settled bool     `json:"settled,omitempty"` // a set-up has been completed
	Country string   `json:"country,omitempty"`
	Fleets  []string `json:"fleets,omitempty"` // the fingerprints of their fleet keys

	NetworkOnly   bool `json:"network_only,omitempty"` // this peer may set only the network and the country
	EarlierOwners int  `json:"earlier_owners,omitempty"`

	Takes []string `json:"takes,omitempty"` // the optional keys of a request that the board knows
	Cable bool     `json:"cable,omitempty"` // a wired port has a cable
}

// An Action is what a Request asks for.
type Action string

// The actions.
const (
	Scan  Action = "scan"
	Apply Action = "apply"
	Reset Action = "reset"

	PreviewReset Action = "preview-reset"
)

// A Request is carried out even if its channel breaks. The same Ticket again gets its Events.
type Request struct {
	Ticket string `json:"ticket"`
	Action Action `json:"action"`
	Time   int64  `json:"time,omitempty"` // the sender's clock, in seconds since 1970
	Settings
}

// An Event is a line of the board's answer. All but the last have only Progress.
type Event struct {
	Progress string    `json:"progress,omitempty"`
	Failure  *Failure  `json:"failure,omitempty"`
	Networks []Network `json:"networks,omitempty"`
	Result   *Result   `json:"result,omitempty"`
	Preview  *Preview  `json:"preview,omitempty"`
}

// A Preview says what a reset would leave.
type Preview struct {
	WaysIn     []string `json:"ways_in,omitempty"`     // the logins that it cannot remove, for people
	FleetsKept []string `json:"fleets_kept,omitempty"` // the fingerprints of their fleet keys
	FleetsLeft []string `json:"fleets_left,omitempty"`
	NoLabel    bool     `json:"no_label,omitempty"`
	Label      string   `json:"label,omitempty"` // the setup label, unless the printed one is known to work
}

// A Network is one that the board sees.
type Network struct {
	Name     []byte   `json:"name"`
	Security Security `json:"security"`
	Strength uint8    `json:"strength"` // in percent
}

// Security is how a network admits a device.
type Security string

// The kinds of network.
const (
	Open        Security = "open"
	WPA2        Security = "WPA2" // or both WPA2 and WPA3
	WPA3        Security = "WPA3"
	EAP         Security = "enterprise"  // a login for each user
	Unsupported Security = "unsupported" // such as WEP
)

// A Result says how to reach a board that is set up. A peer that may set only the network
// gets only the Addresses and Warnings.
type Result struct {
	Addresses []string `json:"addresses"`
	HostName  string   `json:"host_name"`
	User      string   `json:"user"`
	HostKey   string   `json:"host_key"` // as in known_hosts
	Unpaired  int      `json:"unpaired"` // how many devices had paired before the owner

	// Login is the address and port at which sshd was seen to admit User's key, if it was.
	Login    string    `json:"login,omitempty"`
	Warnings []Warning `json:"warnings,omitempty"`
	// ByTouch says that the board offers the service ssh, and that this peer may open it.
	ByTouch bool `json:"by_touch,omitempty"`

	// WaysIn names, for people, the logins that an earlier owner may have left.
	WaysIn []string `json:"ways_in,omitempty"`
}

// A Warning is something that a set-up has left otherwise than its user would expect.
type Warning struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
}

// The codes of warnings. NoLogin is one too, for a request that gives no keys.
const (
	PasswordLogin Code = "password-login"
	NotLasting    Code = "not-lasting"
	Unchecked     Code = "unchecked"
	Notice        Code = "notice"
)

// A Code is the stable name of a failure's cause.
type Code string

// The causes.
const (
	NoDevice      Code = "no-wifi-device"
	RadioBlocked  Code = "radio-blocked"
	NoCountry     Code = "no-country"
	NotSeen       Code = "network-not-seen"
	NoPassword    Code = "no-password"
	WrongPassword Code = "wrong-password"
	NoIdentity    Code = "no-identity"
	WrongServer   Code = "wrong-certificate"
	NoCable       Code = "no-cable"
	NoAddress     Code = "no-address"
	NoLogin       Code = "no-login"
	CannotStore   Code = "cannot-store"
	HasOwner      Code = "has-owner"
	Denied        Code = "denied"
	Unclean       Code = "unclean"
	BadSettings   Code = "bad-request"
	Failed        Code = "failed"
)

// A Failure is a cause, and a message that also has the cure.
type Failure struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
}

func (f *Failure) Error() string { return f.Message }

// Fail returns a *Failure.
func Fail(code Code, message string) error { return &Failure{code, message} }

// FailureOf gives any error a code.
func FailureOf(err error) *Failure {
	if f, ok := errors.AsType[*Failure](err); ok {
		return &Failure{f.Code, err.Error()}
	}
	return &Failure{Failed, err.Error()}
}

// ErrHasOwner is what anyone but a board's owner is told.
var ErrHasOwner = Fail(HasOwner, "the board already has an owner; have that owner run nfcsec-provision reset, or write the board's card again and prepare it")

// ErrRevoked is what a device is told that the board's fleet has revoked.
var ErrRevoked = Fail(Denied, "the board's fleet has revoked this device; it needs a new certificate from that fleet key")

// ErrCannotStore is the verdict on a board that could keep neither a pairing nor a setting.
var ErrCannotStore = Fail(CannotStore, "the board cannot store anything, since its card is read-only or full; give /var/lib room on a partition that can be written, or replace the card")

// ErrUnclean is the verdict on a reset that has left a login or a network.
var ErrUnclean = Fail(Unclean, "the board is reset and can be set up again, but a login or a network could not be removed, so write its card again before it changes hands")

var errNotProvision = errors.New("the other side does not speak nfcsec-provision's protocol, or a newer version of it")

// NewReader returns a reader that holds the longest line.
func NewReader(r io.Reader) *bufio.Reader { return bufio.NewReaderSize(r, maxLine) }

// Read reads one line. No error quotes it.
func Read[T Hello | Request | Event](r *bufio.Reader) (v T, _ error) {
	line, err := r.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) || err == nil && json.Unmarshal(line, &v) != nil {
		return v, errNotProvision
	}
	return v, err
}

// Write writes one line.
func Write[T Hello | Request | Event](w io.Writer, v T) error { return json.NewEncoder(w).Encode(v) }
