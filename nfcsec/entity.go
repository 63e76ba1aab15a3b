package nfcsec

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
)

const (
	// DefaultMaxPDU is the largest frame that LLCP can carry.
	DefaultMaxPDU = 2175

	// MinMaxPDU is the least Config.MaxPDU: every ERROR fits, and so does each
	// handshake PDU of the two suites without a note.
	MinMaxPDU = 128

	// MaxUnretrieved is how many received SDUs may wait for RetrieveData. One
	// more ends the SCH with [ErrOverrun].
	MaxUnretrieved = 64
)

// Config configures an entity.
type Config struct {
	// Suites are the suites accepted from a peer and available to Invoke.
	Suites []Suite

	// MaxPDU bounds the PDUs that are sent (12.2). Zero means DefaultMaxPDU. A handshake
	// that needs a longer one ends with [ErrTooLong].
	MaxPDU int

	// LockStep makes every suite take turns, for links that do so themselves.
	LockStep bool

	// LocalID and PeerID are the NFCID3s of the link. If both are zero the link
	// has none: the Sender's is then ten bytes 'A' and the Recipient's ten 'B'.
	LocalID, PeerID NFCID3

	// Notes, if set, is asked for a note in each handshake of an SCH.
	Notes Notes

	// Rand is the source of keys and nonces. Nil means crypto/rand.
	Rand io.Reader
}

// An Entity is one side's protocol machine (Annex A). Each method takes one
// event and returns all that follows from it. It runs an SSE and an SCH side by
// side, each with its own state, and is not safe for concurrent use.
//
//	        Invoke           ACT_RES                        VFY_RES
//	     ┌────────▶ Select ────────▶ Established_Sender ────────────┐
//	Idle ┤                                                          ├▶ Confirmed
//	     └─────────────────────────▶ Established_Recipient ─────────┘
//	        ACT_REQ                                         VFY_REQ
//
// TMN, ERROR in either direction and the end of the link lead back to Idle.
type Entity struct {
	config   Config
	machines [2]machine // by Service
}

// NewEntity returns an entity with both services Idle.
func NewEntity(c Config) (*Entity, error) {
	if len(c.Suites) == 0 {
		return nil, errors.New("nfcsec: Config.Suites is empty; give at least one suite")
	}
	if c.MaxPDU == 0 {
		c.MaxPDU = DefaultMaxPDU
	}
	if c.MaxPDU < MinMaxPDU {
		return nil, fmt.Errorf("nfcsec: Config.MaxPDU is %d; it must be at least %d", c.MaxPDU, MinMaxPDU)
	}
	if c.Rand == nil {
		c.Rand = rand.Reader
	}
	c.Suites = slices.Clone(c.Suites)
	e := &Entity{config: c}
	for _, s := range []Service{SSE, SCH} {
		e.machines[s] = machine{config: &e.config, service: s}
	}
	return e, nil
}

// State returns the state of a service.
func (e *Entity) State(s Service) State {
	if !s.valid() {
		return Idle
	}
	return e.machines[s].state
}

// Info describes a service while it is Confirmed, and is zero otherwise.
func (e *Entity) Info(s Service) Info {
	if !s.valid() {
		return Info{}
	}
	return e.machines[s].info
}

// MaxData is the most that SendData accepts, or 0 without a confirmed SCH.
func (e *Entity) MaxData() int {
	m := &e.machines[SCH]
	if m.state != ConfirmedSCH {
		return 0
	}
	return e.config.MaxPDU - sepLen - m.info.Overhead
}

// CanSend reports whether the SCH is confirmed and it is not the peer's turn.
func (e *Entity) CanSend() bool {
	m := &e.machines[SCH]
	return m.state == ConfirmedSCH && (m.turn || !m.info.LockStep)
}

// PeerPassed gives this side the turn without an ENC from the peer, for a link on
// which the peer says "nothing to send" outside NFC-SEC. Anyone in range can forge
// that in place of an ENC. With one key for both directions, the next ENC then
// shares that one's key stream. Call it only for a peer that cannot take turns
// with empty ENCs.
func (e *Entity) PeerPassed() { e.machines[SCH].turn = true }

// Invoke is the Service Invocation request: it starts a service as Sender.
func (e *Entity) Invoke(s Service, pid PID) Output {
	if !s.valid() || e.machines[s].state != Idle {
		return refuse(s, ErrNotAllowed)
	}
	return e.machines[s].invoke(pid)
}

// SendData is the Send Data request: it seals data into one ENC. If the sequence
// numbers have run out, the data is not sent and the SCH is Terminated.
func (e *Entity) SendData(data []byte) Output {
	switch {
	case e.State(SCH) != ConfirmedSCH:
		return refuse(SCH, ErrNotAllowed)
	case len(data) > e.MaxData(): // 12.2
		return refuse(SCH, fmt.Errorf("%w: %d bytes, at most %d", ErrTooLong, len(data), e.MaxData()))
	case !e.CanSend():
		return Output{Confirm: DataSent, Service: SCH, Err: ErrNotReady}
	}
	return e.machines[SCH].seal(data)
}

// RetrieveData is the Retrieve Data request: it returns the oldest SDU that
// DataAvailable announced.
func (e *Entity) RetrieveData() Output {
	m := &e.machines[SCH]
	if len(m.received) == 0 {
		return refuse(SCH, ErrNotAllowed)
	}
	data := m.received[0]
	m.received = slices.Delete(m.received, 0, 1)
	return Output{Confirm: ReturnData, Service: SCH, Data: data}
}

// RetrieveSecret is the Retrieve Secret request. A Recipient must make it
// before it passes in the next PDU, which is normally the Sender's TMN.
func (e *Entity) RetrieveSecret() Output {
	m := &e.machines[SSE]
	if m.state != ConfirmedSSE {
		return refuse(SSE, ErrNotAllowed)
	}
	return Output{Confirm: ReturnSecret, Service: SSE, Data: m.keys.Secret()}
}

// Terminate is the Terminate request: it sends TMN and destroys the keys.
func (e *Entity) Terminate(s Service) Output {
	if e.State(s) == Idle {
		return refuse(s, ErrNotAllowed)
	}
	return e.machines[s].terminate(nil)
}

// LinkDown tells the entity that the link was released, deselected or lost
// (9.4). It returns a Terminated for each service that was not Idle.
func (e *Entity) LinkDown() []Output {
	var outs []Output
	for i := range e.machines {
		if m := &e.machines[i]; m.state != Idle {
			outs = append(outs, m.toIdle(Terminated, ErrLinkDown))
		}
	}
	return outs
}

// Receive handles one PDU from the peer. It does not keep b.
func (e *Entity) Receive(b []byte) Output {
	m := &e.machines[SCH] // also answers for PDUs that name no service
	if len(b) > 0 {
		s, t := splitSEP(b[0])
		if s.valid() {
			m = &e.machines[s]
		}
		if t == TypeError { // Even a malformed one: answering could go on for ever.
			return m.toIdle(Error, parseErrorText(b[sepLen:]))
		}
	}
	p, err := ParsePDU(b)
	if err != nil {
		return m.fail(err)
	}
	return m.receive(p)
}

// refuse answers a request that is not allowed, and changes nothing (12.1).
func refuse(s Service, err error) Output { return Output{Confirm: Error, Service: s, Err: err} }
