package secure

import (
	"cmp"
	"crypto/sha256"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// An Opening is the layer above during one handshake. Its first packet, the greeting, can
// travel in the handshake as a note, and so save a trip. Package session has the diagram.
//
// Unless both VFY PDUs have a greeting, neither counts, and the protocol sends its own in an ENC.
type Opening interface {
	// Greet returns the greeting, or nil if there is none or it does not fit. The Recipient is asked
	// only if the Sender's has come, and gets that as the SCH's Note. The binding covers only ACT_REQ
	// and ACT_RES, and the sizes are those of a note. Greet may wait a moment for a program.
	Greet(SCH) []byte
	// Start returns the protocol to run in the confirmed SCH, even if it also returns an error, which
	// then ends the SCH. If greeted, the SCH's Note is the peer's greeting.
	Start(sch SCH, greeted bool) (Protocol, error)
	// Interrupted is called in place of Start if the handshake does not finish. The peer may
	// or may not have acted on a greeting. The name is zero unless this side is the Recipient.
	Interrupted(answered Name)
}

// A Name stands for a handshake on both sides, from its ACT_RES on. It is not secret.
type Name [4]byte

// A handshake is this side's state from an SCH's ACT_REQ until it is confirmed.
type handshake struct {
	Opening
	sender   bool
	secrets  *Secrets
	name     Name
	sentNote bool
}

func (e *endpoint) beginHandshake(sender bool) {
	e.opening = &handshake{Opening: e.Open(), sender: sender, secrets: newSecrets(sender)}
}

// nameHandshake takes the name from a PDU of either side, if that is the SCH's ACT_RES.
func (e *endpoint) nameHandshake(pdu []byte) {
	if e.opening != nil && len(pdu) > 0 && pdu[0] == nfcsec.SEP(nfcsec.SCH, nfcsec.TypeActRes) && e.opening.name == (Name{}) {
		sum := sha256.Sum256(pdu)
		e.opening.name = Name(sum[:])
	}
}

func (e *endpoint) interruptHandshake() {
	h := e.opening
	if h == nil {
		return
	}
	if e.opening = nil; h.sender {
		h.name = Name{}
	}
	close(h.secrets.ended)
	h.Interrupted(h.name)
}

// Note implements nfcsec.Notes.
func (e *endpoint) Note(r nfcsec.NoteRequest) (note []byte) {
	if e.opening.sender || len(r.Received) > 0 {
		note = e.opening.Greet(e.describe(nfcsec.Info{PID: r.PID, PeerKey: r.PeerKey, Binding: r.Binding, Note: r.Received}, r.Overhead))
	}
	e.opening.sentNote = note != nil
	return note
}

// describe returns the SCH that is being set up, for PDUs that are longer than their packets by overhead.
func (e *endpoint) describe(info nfcsec.Info, overhead int) SCH {
	sch := SCH{
		Info: info, Adapter: e.link.Adapter, Sender: e.opening.sender, Name: e.opening.name, Secrets: e.opening.secrets,
		FrameData: e.link.FramePDU - overhead, MaxData: e.link.MaxPDU - overhead, FrameSize: cmp.Or(e.link.FrameSize, e.link.FramePDU),
		ChainsFrames: e.link.ChainsFrames, Unsendable: e.link.Unsendable.Less(overhead),
	}
	for sch.FrameData < minFrameData { // Count several tiny frames as one.
		sch.FrameData += sch.FrameSize
	}
	return sch
}
