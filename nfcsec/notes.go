package nfcsec

// Notes lets an SCH's user send a few bytes in VFY_REQ and VFY_RES, and so save a trip.
// They are encrypted, and only the holder of the peer's key can read them. A suite that
// cannot promise that never asks for a note. The peer's note is in [Info].
type Notes interface {
	// Note returns what this side's VFY PDU is to carry, or nil.
	Note(NoteRequest) []byte
}

// A NoteRequest is what a handshake knows when it writes its VFY PDU.
type NoteRequest struct {
	PID  PID
	Role Role

	// PeerKey is the long-term public key that the peer has proved it holds.
	PeerKey []byte

	// Binding is like that of [Info], but covers only ACT_REQ and ACT_RES.
	Binding []byte

	// Received is the Sender's note, when the Recipient is asked for its own.
	Received []byte

	// Overhead is how much longer than the note the whole PDU will be. The PDU must fit
	// the link.
	Overhead int
}
