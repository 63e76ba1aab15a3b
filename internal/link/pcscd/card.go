package pcscd

import (
	"errors"
	"fmt"
)

// maxAnswer is the longest answer to a short APDU, with its status word.
const maxAnswer = 256 + 2

// Why a card cannot be used.
var (
	ErrInUse  = errors.New("another program is using the card")
	ErrNoCard = errors.New("the card does not answer")
)

// failure turns a PC/SC result into an error.
func failure(result uint32) error {
	const (
		unknownReader, sharingViolation, noSmartCard, notTransacted, readerUnavailable = 0x80100009, 0x8010000b, 0x8010000c, 0x80100016, 0x80100017
		unresponsive, unpowered, wasReset, removed, securityViolation                  = 0x80100066, 0x80100067, 0x80100068, 0x80100069, 0x8010006a
	)
	switch result {
	case 0:
		return nil
	case sharingViolation:
		return ErrInUse
	case securityViolation:
		return ErrDenied
	case unknownReader, noSmartCard, notTransacted, readerUnavailable, unresponsive, unpowered, wasReset, removed:
		return ErrNoCard
	}
	return fmt.Errorf("pcscd reports the PC/SC error %#x; see its log", result)
}

type contextMessage struct{ Scope, Context, Result uint32 }

type connectMessage struct {
	Context                                      uint32
	Reader                                       [maxName]byte
	Sharing, Protocols, Handle, Protocol, Result uint32
}

type disconnectMessage struct{ Handle, Disposition, Result uint32 }

type transmitMessage struct {
	Handle                                       uint32
	SendProtocol, SendHeaderSize, CommandSize    uint32
	AnswerProtocol, AnswerHeaderSize, AnswerSize uint32
	Result                                       uint32
}

// A Card is one that no other program can use meanwhile.
type Card struct {
	client           *Client
	handle, protocol uint32
}

// Connect takes the card on a reader, and powers it if need be. It sends it no command.
func (c *Client) Connect(reader string) (*Card, error) {
	const systemScope, exclusive, t0OrT1 = 2, 1, 3
	if c.context == 0 {
		m := contextMessage{Scope: systemScope}
		if err := call(c, cmdEstablishContext, &m, nil); err != nil {
			return nil, err
		} else if m.Result != 0 {
			return nil, failure(m.Result)
		}
		c.context = m.Context
	}
	m := connectMessage{Context: c.context, Sharing: exclusive, Protocols: t0OrT1}
	copy(m.Reader[:maxName-1], reader)
	if err := call(c, cmdConnect, &m, nil); err != nil {
		return nil, err
	} else if m.Result != 0 {
		return nil, failure(m.Result)
	}
	return &Card{c, m.Handle, m.Protocol}, nil
}

// Transmit sends a short APDU, and returns the answer with its status word.
func (c *Card) Transmit(command []byte) ([]byte, error) {
	const headerSize = 8
	m := transmitMessage{
		Handle: c.handle, SendProtocol: c.protocol, SendHeaderSize: headerSize, CommandSize: uint32(len(command)),
		AnswerHeaderSize: headerSize, AnswerSize: maxAnswer,
	}
	switch err := call(c.client, cmdTransmit, &m, command); {
	case err != nil:
		return nil, err
	case m.Result != 0:
		return nil, failure(m.Result)
	case m.AnswerSize > maxAnswer:
		c.client.Close()
		return nil, errMalformed
	}
	answer := make([]byte, m.AnswerSize)
	if err := c.client.read(answer); err != nil {
		return nil, err
	}
	return answer, nil
}

// Leave lets the card go as it is.
func (c *Card) Leave() { c.disconnect(0) }

// PowerOff lets the card go, so that the next Connect activates it afresh.
func (c *Card) PowerOff() { c.disconnect(2) }

func (c *Card) disconnect(disposition uint32) {
	// If this fails, the card or pcscd has gone, and holds nothing for us.
	_ = call(c.client, cmdDisconnect, &disconnectMessage{Handle: c.handle, Disposition: disposition}, nil)
}
