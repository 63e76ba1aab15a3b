// Package link is the contract between the transports, which find a peer and
// carry whole NFC-SEC PDUs to it, and the layers above them.
package link

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// ErrLost is the usual end of a link, and no fault: the devices parted.
var ErrLost = errors.New("the link was lost")

// ErrNotPeer starts the error about a device that cannot be a peer.
var ErrNotPeer = errors.New("not an NFC-SEC peer")

// Devices that cannot be peers, as every radio transport reports them.
var (
	ErrTag       = fmt.Errorf("%w: a tag or a phone is in the field, and this adapter cannot talk to it; hold a device that runs nfcsecd there", ErrNotPeer)
	ErrNoLLCP    = fmt.Errorf("%w: the device in the field speaks NFC-DEP without LLCP", ErrNotPeer)
	ErrNoService = fmt.Errorf("%w: it speaks LLCP but does not offer the service; start nfcsecd on it", ErrNotPeer)
	ErrNoLookup  = fmt.Errorf("%w: it offers the service but does not look up ours, so nothing can be sent to it; see the log of the program on it", ErrNotPeer)
)

// ServiceName is what each side binds and looks up when the framing is LLCP.
const ServiceName = "urn:nfc:xsn:nfcsec.org:nfc-sec"

// DEPFrame is the most data in one NFC-DEP frame.
const DEPFrame = 251

// A Link is the connection to a peer during one tap. PDUs arrive whole and in order, but anyone in range may
// add, drop or change them. After an error the link is down for good. linktest.Conform tests all of this.
type Link interface {
	nfcsec.Link
	Info() Info

	// Interrupt makes ReadPDU fail, now and from now on. WritePDU needs no
	// such help: it gives up by itself after a few seconds.
	Interrupt()
}

// Info describes a link.
type Info struct {
	Adapter   string
	Initiator bool

	// FramePDU is the largest PDU that crosses in one frame, and so leaves the
	// frame that comes back free for the peer's data. MaxPDU is the largest
	// that should be sent at all.
	FramePDU, MaxPDU int

	// FrameSize is how much more of a PDU each further frame carries. Zero means FramePDU.
	FrameSize int

	// ChainsFrames says that the controller splits a PDU into frames by itself, and that the host
	// pays for each PDU. Long PDUs are then the fastest even while data flows both ways.
	ChainsFrames bool

	// Unsendable are lengths of PDU that can stall the controller. A PDU of
	// such a length can grow by up to MaxPadding bytes and still fit MaxPDU.
	Unsendable Lengths

	// Polled says that the target sends exactly one PDU for each of the initiator's.
	// An empty one means "nothing to send".
	Polled bool

	LocalID, PeerID nfcsec.NFCID3 // zero if the transport has none
}

// A Transport finds peers and hands each link to its host, until ctx ends.
type Transport interface {
	Run(ctx context.Context, host Host)
}

// A Host is what a transport works with. All of it is safe for concurrent use.
type Host struct {
	Server
	Registry
	Watchdog
}

// A Server is the layer above a link.
type Server interface {
	// Serve uses a link until it fails or ctx ends, and says why it stopped.
	// The transport then takes the link down.
	Serve(ctx context.Context, l Link) error
}

// A Registry knows each adapter's state, and what the user asks of it.
type Registry interface {
	// Report replaces what is known of an adapter.
	Report(Status)

	// Forget drops an adapter that is gone.
	Forget(adapter string)

	// Settings returns an adapter's settings, and a channel that closes when those
	// of any adapter may have changed.
	Settings(adapter string) (AdapterSettings, <-chan struct{})
}

// A Watchdog notices loops that have stopped running.
type Watchdog interface {
	// Alive is the named loop's promise to call again within the given time.
	// Zero withdraws the promise.
	Alive(loop string, within time.Duration)
}

// AdapterSettings are what the user asks of an adapter.
type AdapterSettings struct {
	Role Role
	Off  bool
}

// A State is what an adapter is doing.
type State string

// The states of an adapter.
const (
	Absent  State = "absent"  // it was asked for by name and is not plugged in
	Down    State = "down"    // it cannot be used now; see Status.Err
	Off     State = "off"     // the user switched it off
	Blocked State = "blocked" // by rfkill
	Polling State = "polling" // it waits for a tap
	Linked  State = "linked"
)

// Status is a transport's view of one adapter.
type Status struct {
	Adapter  string
	Hardware report.Hardware
	State    State
	Framing  Framing // while it is Linked
	Err      error   // a new failure, or nil to keep showing the last one
}

// A Framing is a way to carry NFC-SEC PDUs on the radio.
type Framing string

// The framings.
const (
	AnnexB Framing = "annex-b" // in Protected PDUs, as ECMA-385 has it
	LLCP   Framing = "llcp"    // in LLCP datagrams
	ISODEP Framing = "iso-dep" // in a card reader's APDUs
)
