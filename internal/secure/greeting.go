package secure

import (
	"time"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// A Greeting is a Protocol's first packet, sent inside the handshake as a note. The
// Sender offers one whenever it fits. The Recipient sends one only in answer.
type Greeting interface {
	Packet() []byte

	// Answered returns the protocol to run, in place of Config.Start, once both sides
	// have sent a greeting. The protocol's first Receive is of the peer's.
	Answered(SCH) Protocol

	// Interrupted says that the handshake did not finish. The peer may or may not have
	// acted on the greeting.
	Interrupted()
}

// Note implements nfcsec.Notes.
func (e *endpoint) Note(r nfcsec.NoteRequest) []byte {
	sender := r.Role == nfcsec.Sender
	if e.Greet == nil || !sender && len(r.Received) == 0 {
		return nil
	}
	greeting := e.Greet(SCH{Info: nfcsec.Info{PID: r.PID, PeerKey: r.PeerKey, Binding: r.Binding}, Adapter: e.link.Adapter, Sender: sender})
	note := greeting.Packet()
	if e.link.Unsendable.Has(r.Overhead + len(note)) {
		note = append(note, 0)
	}
	if r.Overhead+len(note) > e.link.MaxPDU {
		return nil
	}
	e.greeting = greeting
	return note
}

// startProtocol starts the protocol in an SCH that has just been confirmed.
func (e *endpoint) startProtocol(now time.Time, sch SCH) {
	greeting := e.greeting
	if e.greeting = nil; greeting == nil || len(sch.Note) == 0 {
		e.protocol = e.Start(sch)
		return
	}
	e.protocol = greeting.Answered(sch)
	if err := e.protocol.Receive(now, sch.Note); err != nil {
		e.terminate(now, err)
	}
}

func (e *endpoint) interruptGreeting() {
	if e.greeting != nil {
		e.greeting.Interrupted()
		e.greeting = nil
	}
}
