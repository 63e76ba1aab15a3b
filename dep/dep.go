package dep

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"
)

// MaxMessage is the most data in one message, in either direction.
const MaxMessage = 64 << 10

// A Transport moves frames, without their CRC.
type Transport interface {
	// Exchange sends frame, unless it is nil, and returns the next that arrives.
	// ErrTimeout after wait and ErrDamaged are recovered from; any other error
	// ends the link. It must not keep frame.
	Exchange(frame []byte, wait time.Duration) ([]byte, error)
}

// A RateSetter is a Transport that can follow a PSL to another bit rate.
type RateSetter interface {
	Transport
	SetRate(Rate) error
}

// What a Transport reports.
var (
	ErrTimeout = errors.New("dep: no frame arrived in time")
	ErrDamaged = errors.New("dep: a damaged frame arrived")
)

// Why a link or a call fails.
var (
	ErrProtocol  = errors.New("dep: the peer broke the protocol")
	ErrReleased  = errors.New("dep: the link was released or deselected")
	ErrNotSecure = errors.New("dep: a Protected PDU needs the SEC bit from both sides")
	ErrTooLong   = fmt.Errorf("dep: a message is over %d bytes", MaxMessage)
	ErrNoNAD     = errors.New("dep: a node address needs the NAD bit from both sides")
)

// A Rate is a bit rate with its framing.
type Rate uint8

// The rates, by their codes in PSL.
const (
	Rate106A Rate = iota
	Rate212F
	Rate424F
)

// Params is what one side says of itself in ATR.
type Params struct {
	// NFCID3 is drawn at random if it is zero. At 212F and 424F, the initiator's
	// must start with the target's NFCID2.
	NFCID3 [10]byte

	Secure     bool   // it supports NFC-SEC: SECi or SECt
	FrameLimit int    // the longest frame it takes: 64, 128, 192 or, if zero, 254
	NAD        bool   // it takes node addresses
	General    []byte // at most 47 bytes
}

const maxGeneral = 47

var frameLimits = []int{64, 128, 192, 254}

func (p *Params) complete() error {
	if p.FrameLimit == 0 {
		p.FrameLimit = slices.Max(frameLimits)
	}
	if p.NFCID3 == [10]byte{} {
		rand.Read(p.NFCID3[:])
	}
	if !slices.Contains(frameLimits, p.FrameLimit) || len(p.General) > maxGeneral {
		return fmt.Errorf("dep: FrameLimit must be one of %v, and General at most %d bytes", frameLimits, maxGeneral)
	}
	return nil
}

// A Message is the data of one PDU, or of one chain of them.
type Message struct {
	Protected bool  // it is one NFC-SEC PDU; otherwise it is Information
	NAD       uint8 // the node address, or zero for none
	Data      []byte
}

// A link is what the two roles have in common.
type link struct {
	transport   Transport
	local, peer Params
	rate        Rate
	did         uint8
	pni         uint8
	err         error
}

// Local returns what this side said in ATR, with the defaults filled in.
func (l *link) Local() Params { return l.local }

// Peer returns what the other side said in ATR.
func (l *link) Peer() Params { return l.peer }

func (l *link) fail(err error) error {
	l.err = err
	return err
}

// check refuses a message that the two ATRs do not allow.
func (l *link) check(m Message) error {
	switch {
	case m.Protected && (!l.local.Secure || !l.peer.Secure):
		return ErrNotSecure
	case m.NAD != 0 && (!l.local.NAD || !l.peer.NAD):
		return ErrNoNAD
	case len(m.Data) > MaxMessage:
		return ErrTooLong
	}
	return nil
}

// cut removes the next PDU of a chain from the front of m. Only the first has the node address.
func (l *link) cut(m *Message) pdu {
	p := pdu{kind: information, did: l.did, nad: m.NAD, pni: l.pni}
	if m.Protected {
		p.kind = protected
	}
	n := min(len(m.Data), l.peer.FrameLimit-len(p.appendTo([]byte{0, 0})))
	p.data, m.Data, m.NAD = m.Data[:n], m.Data[n:], 0
	p.flag = len(m.Data) > 0
	return p
}

// gather adds a received PDU to its chain.
func (l *link) gather(m *Message, p pdu, first bool) error {
	if first {
		*m = Message{Protected: p.kind == protected, NAD: p.nad}
	}
	m.Data = append(m.Data, p.data...)
	if !p.carriesData() || m.Protected != (p.kind == protected) || p.flag && len(p.data) == 0 {
		return fmt.Errorf("%w: a chain has an empty PDU, or one of another type", ErrProtocol)
	}
	if err := l.check(*m); err != nil {
		return fmt.Errorf("%w: %w", ErrProtocol, err)
	}
	return nil
}

func (l *link) advance() { l.pni = (l.pni + 1) & pniMask }

// withDID is the body of DSL and RLS.
func (l *link) withDID() []byte {
	if l.did == 0 {
		return nil
	}
	return []byte{l.did}
}

// responseTime is how long a target with this WT code may take: 4096 cycles of
// the 13.56 MHz carrier, doubled WT times.
func responseTime(wt uint8) time.Duration { return 302 * time.Microsecond << min(wt, maxWT) }

const (
	maxWT        = 14
	maxDID       = 14
	maxExtension = 59
)
