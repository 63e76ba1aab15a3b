package nfcsec_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

// faults are the misbehaving peer's switches. They act on one of its PDUs.
type faults struct {
	at int // 0 and 1 are its handshake PDUs, and the ENCs follow

	change  func(pdu []byte) []byte // sends something else instead
	drop    bool
	repeat  bool // sends it twice
	replay  bool // first sends the PDU that came two before it
	reflect bool // first returns the victim's last PDU
	reorder bool // sends it after the next
	cross   bool // first sends an ACT_REQ of its own
	tmn     bool // first sends a TMN
}

var errBindings = errors.New(string(unbound))

// messages are what each side sends in an exchange. The PDUs of index 2 and up.
var messages = []string{"first", "second", "third"}

// An exchange is a whole SCH between an honest victim and a misbehaving peer.
type exchange struct {
	t      *testing.T
	pid    nfcsec.PID
	faults faults

	victim, peer *nfcsec.Entity
	fromPeer     [][]byte // as it made them
	fromVictim   []byte   // the last

	received []string // by the victim's user
	err      error    // the first that the victim's user heard
	peerErr  error    // likewise for the peer's
}

func runExchange(t *testing.T, pid nfcsec.PID, victim nfcsec.Role, f faults) *exchange {
	x := &exchange{t: t, pid: pid, faults: f, victim: newEntity(t, seededConfig(t, pid, 1)), peer: newEntity(t, seededConfig(t, pid, 2))}
	turns := []func(string){x.victimSends, x.peerSends}
	if victim == nfcsec.Sender {
		x.toPeer(x.victim.Invoke(nfcsec.SCH, pid).PDU)
	} else {
		x.misbehave(x.peer.Invoke(nfcsec.SCH, pid).PDU)
		slices.Reverse(turns)
	}
	for _, message := range messages {
		for _, send := range turns {
			send(message)
		}
	}
	if !slices.Equal(x.received, messages[:min(len(x.received), len(messages))]) {
		t.Fatalf("the victim's user received %q", x.received)
	}
	if x.err != nil && x.victim.State(nfcsec.SCH) != nfcsec.Idle {
		t.Fatalf("after %v, the victim is in %v", x.err, x.victim.State(nfcsec.SCH))
	}
	return x
}

func (x *exchange) victimSends(s string) { x.toPeer(x.victim.SendData([]byte(s)).PDU) }
func (x *exchange) peerSends(s string)   { x.misbehave(x.peer.SendData([]byte(s)).PDU) }

func (x *exchange) toPeer(pdu []byte) {
	if pdu == nil {
		return
	}
	x.fromVictim = pdu
	out := x.peer.Receive(pdu)
	if x.peerErr == nil {
		x.peerErr = out.Err
	}
	x.misbehave(out.PDU)
}

// misbehave sends one of the peer's PDUs, or what the faults make of it.
func (x *exchange) misbehave(pdu []byte) {
	if pdu == nil {
		return
	}
	f, index, sent := x.faults, len(x.fromPeer), [][]byte{pdu}
	x.fromPeer = append(x.fromPeer, pdu)
	switch {
	case f.reorder && index == f.at+1:
		sent = append(sent, x.fromPeer[f.at])
	case index != f.at:
	case f.change != nil:
		sent[0] = f.change(bytes.Clone(pdu))
	case f.drop, f.reorder:
		sent = nil
	case f.repeat:
		sent = append(sent, pdu)
	case f.replay:
		sent = [][]byte{x.fromPeer[index-2], pdu}
	case f.reflect:
		sent = [][]byte{x.fromVictim, pdu}
	case f.cross:
		sent = [][]byte{newEntity(x.t, seededConfig(x.t, x.pid, 3)).Invoke(nfcsec.SCH, x.pid).PDU, pdu}
	case f.tmn:
		sent = [][]byte{{nfcsec.SEP(nfcsec.SCH, nfcsec.TypeTmn)}, pdu}
	}
	var answers [][]byte
	for _, pdu := range sent {
		answers = append(answers, x.toVictim(pdu))
	}
	for _, answer := range answers {
		x.toPeer(answer)
	}
}

func (x *exchange) toVictim(pdu []byte) (answer []byte) {
	if x.err != nil { // Its user has given up, and would not start again.
		return nil
	}
	out := x.victim.Receive(pdu)
	// This user compares bindings, as sec01's documentation says it must.
	if out.Confirm == nfcsec.DataAvailable && x.pid == sec01.PID &&
		!bytes.Equal(x.victim.Info(nfcsec.SCH).Binding, x.peer.Info(nfcsec.SCH).Binding) && x.peer.State(nfcsec.SCH) != nfcsec.Idle {
		x.err = errBindings
		return x.victim.Terminate(nfcsec.SCH).PDU
	}
	if out.Confirm == nfcsec.DataAvailable {
		x.received = append(x.received, string(x.victim.RetrieveData().Data))
	}
	if out.Service == nfcsec.SCH {
		x.err = out.Err
	}
	return out.PDU
}
