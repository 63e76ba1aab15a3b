package secure

import "github.com/nfcsecd/nfcsecd/nfcsec"

// An Opening is the layer above during one handshake. Its first packet, the greeting, can
// travel in the handshake as a note, and so save a trip:
//
//	Sender                                        Recipient
//	Config.Open  ─────────── ACT_REQ ──────────▶  Config.Open
//	             ◀────────── ACT_RES ───────────
//	Greet        ─── VFY_REQ with a greeting ──▶  Greet, only if one came
//	Start        ◀── VFY_RES with a greeting ───  Start
//	Receive of the peer's greeting                Receive of the peer's greeting
//
// Unless both PDUs have a greeting, neither counts, and the protocol sends its own in an ENC.
type Opening interface {
	// Greet returns the greeting, or nil if there is none or it does not fit. The SCH has
	// no Secrets or FrameData yet, and its binding covers only ACT_REQ and ACT_RES.
	Greet(SCH) []byte

	// Start returns the protocol to run in the confirmed SCH.
	Start(sch SCH, greeted bool) Protocol

	// Interrupted is called in place of Start if the handshake does not finish. The peer may
	// or may not have acted on a greeting.
	Interrupted()
}

// Note implements nfcsec.Notes.
func (e *endpoint) Note(r nfcsec.NoteRequest) (note []byte) {
	if sender := r.Role == nfcsec.Sender; sender || len(r.Received) > 0 {
		note = e.opening.Greet(e.describe(nfcsec.Info{PID: r.PID, PeerKey: r.PeerKey, Binding: r.Binding}, sender, r.Overhead))
	}
	e.sentNote = note != nil
	return note
}

// describe returns an SCH whose PDUs are longer than their packets by overhead.
func (e *endpoint) describe(info nfcsec.Info, sender bool, overhead int) SCH {
	return SCH{Info: info, Adapter: e.link.Adapter, Sender: sender, MaxData: e.link.MaxPDU - overhead, Unsendable: e.link.Unsendable.Less(overhead)}
}
