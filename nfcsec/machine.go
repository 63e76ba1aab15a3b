package nfcsec

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
)

// A machine is the state of one service.
type machine struct {
	config  *Config
	service Service

	state     State
	handshake Handshake // in Select and Established
	keys      Keys      // in Confirmed
	info      Info      // in Confirmed
	turn      bool      // in lock step, whether this side may seal
	received  [][]byte  // announced, not yet retrieved
}

func (m *machine) receive(p PDU) Output {
	switch {
	case p.Type == TypeTmn && m.state == Idle:
		return Output{Service: m.service}
	case p.Type == TypeTmn:
		return m.toIdle(Terminated, ErrTerminated)
	case p.Type == TypeActReq && m.state == Idle:
		if err := m.start(p.PID, Recipient); err != nil {
			return m.fail(err)
		}
		return m.answer(p, TypeActRes, EstablishedRecipient)
	case p.Type == TypeActRes && m.state == Select:
		return m.answer(p, TypeVfyReq, EstablishedSender)
	case p.Type == TypeVfyReq && m.state == EstablishedRecipient:
		out := m.answer(p, TypeVfyRes, EstablishedRecipient)
		if out.Err != nil {
			return out
		}
		return m.confirm(Recipient, out.PDU)
	case p.Type == TypeVfyRes && m.state == EstablishedSender:
		if err := m.handshake.Read(p.Type, p.Payload); err != nil {
			return m.invalid(p.Type, err)
		}
		return m.confirm(Sender, nil)
	case p.Type == TypeEnc && m.state == ConfirmedSCH:
		return m.open(p.Payload)
	}
	return m.fail(fmt.Errorf("%w: %v in %v", ErrUnexpected, p.Type, m.state))
}

func (m *machine) invoke(pid PID) Output {
	if err := m.start(pid, Sender); err != nil {
		return refuse(m.service, err)
	}
	payload, err := m.handshake.Write(TypeActReq)
	pdu := PDU{m.service, TypeActReq, pid, payload}.Append(nil)
	if err = cmp.Or(err, m.checkFits(TypeActReq, pdu)); err != nil {
		return m.toIdle(Error, err)
	}
	m.state = Select
	return Output{Service: m.service, PDU: pdu}
}

// start begins a handshake with exactly the suite named: there is no fallback.
func (m *machine) start(pid PID, role Role) (err error) {
	refused := &SuiteError{Offered: pid}
	for _, s := range m.config.Suites {
		if s.PID() == pid {
			m.handshake, err = s.Start(m.params(role))
			return err
		}
		refused.Accepted = append(refused.Accepted, s.PID())
	}
	return refused
}

func (m *machine) params(role Role) Params {
	c := m.config
	p := Params{Service: m.service, Role: role, Rand: c.Rand, SenderID: c.LocalID, RecipientID: c.PeerID}
	if m.service == SCH {
		p.Notes = c.Notes
	}
	switch {
	case c.LocalID == NFCID3{} && c.PeerID == NFCID3{}:
		p.SenderID = NFCID3(bytes.Repeat([]byte{'A'}, len(NFCID3{})))
		p.RecipientID = NFCID3(bytes.Repeat([]byte{'B'}, len(NFCID3{})))
	case role == Recipient:
		p.SenderID, p.RecipientID = c.PeerID, c.LocalID
	}
	return p
}

// answer checks one handshake PDU and makes the next.
func (m *machine) answer(p PDU, reply Type, next State) Output {
	if err := m.handshake.Read(p.Type, p.Payload); err != nil {
		return m.invalid(p.Type, err)
	}
	payload, err := m.handshake.Write(reply)
	if err != nil { // A suite may meet the peer's bad key only when it uses it.
		return m.invalid(p.Type, err)
	}
	pdu := m.pdu(reply, payload)
	if err := m.checkFits(reply, pdu); err != nil {
		return m.fail(err)
	}
	m.state = next
	return Output{Service: m.service, PDU: pdu}
}

// checkFits refuses a handshake PDU that a suite or a note has made too long.
func (m *machine) checkFits(t Type, pdu []byte) error {
	if len(pdu) > m.config.MaxPDU {
		return fmt.Errorf("%w: %v has %d bytes, and the link takes %d", ErrTooLong, t, len(pdu), m.config.MaxPDU)
	}
	return nil
}

func (m *machine) confirm(role Role, pdu []byte) Output {
	m.keys = m.handshake.Keys()
	m.handshake.Wipe()
	m.handshake = nil
	m.info = m.keys.Info()
	m.info.LockStep = m.info.LockStep || m.config.LockStep
	m.turn = role == Sender
	m.state = ConfirmedSCH
	if m.service == SSE {
		m.state = ConfirmedSSE
	}
	return Output{Confirm: Established, Service: m.service, PDU: pdu}
}

func (m *machine) seal(data []byte) Output {
	pdu := make([]byte, 0, sepLen+m.info.Overhead+len(data))
	pdu, err := m.keys.Seal(append(pdu, SEP(SCH, TypeEnc)), data)
	if err != nil {
		return m.terminate(err)
	}
	m.turn = false
	return Output{Confirm: DataSent, Service: SCH, PDU: pdu}
}

func (m *machine) open(payload []byte) Output {
	data, err := m.keys.Open(payload)
	switch {
	case errors.Is(err, ErrDuplicate): // 12.3. It gives no turn.
		return Output{Service: SCH}
	case err != nil:
		return m.invalid(TypeEnc, err)
	case len(m.received) == MaxUnretrieved:
		return m.fail(ErrOverrun)
	}
	m.turn = true
	m.received = append(m.received, data)
	return Output{Confirm: DataAvailable, Service: SCH}
}

func (m *machine) terminate(reason error) Output {
	out := m.toIdle(Terminated, reason)
	out.PDU = m.pdu(TypeTmn, nil)
	return out
}

func (m *machine) invalid(t Type, err error) Output {
	return m.fail(fmt.Errorf("%w: %v: %w", ErrInvalid, t, err))
}

// fail sends ERROR, tells the user and goes Idle (12.1).
func (m *machine) fail(err error) Output {
	out := m.toIdle(Error, err)
	out.PDU = m.pdu(TypeError, errorPayload(err))
	return out
}

// toIdle is the only way to Idle, and destroys the keys (9.4).
func (m *machine) toIdle(c Confirm, reason error) Output {
	if m.handshake != nil {
		m.handshake.Wipe()
	}
	if m.keys != nil {
		m.keys.Wipe()
	}
	for _, data := range m.received {
		clear(data)
	}
	out := Output{Confirm: c, Service: m.service, Err: reason, Unretrieved: len(m.received)}
	*m = machine{config: m.config, service: m.service}
	return out
}

func (m *machine) pdu(t Type, payload []byte) []byte {
	return PDU{Service: m.service, Type: t, Payload: payload}.Append(nil)
}
