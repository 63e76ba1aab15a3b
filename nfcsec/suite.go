package nfcsec

import "io"

// A Role says which side of a service an entity is.
type Role uint8

// The roles of 4.6 and 4.8. They name the handshake; both sides send data.
const (
	Sender    Role = iota // sends ACT_REQ
	Recipient             // receives it
)

// An NFCID3 is the identifier that a device gives in NFC-DEP activation.
type NFCID3 [10]byte

// Params is what a suite is told about one invocation of a service.
type Params struct {
	Service     Service
	Role        Role
	Rand        io.Reader
	SenderID    NFCID3
	RecipientID NFCID3
	Notes       Notes // nil for an SSE, and if the user has none
}

// A Suite is the cryptography that a PID names.
type Suite interface {
	PID() PID

	// Start begins one invocation, with keys that no other invocation shares.
	Start(Params) (Handshake, error)
}

// A Handshake makes and checks the payloads of ACT_REQ, ACT_RES, VFY_REQ and
// VFY_RES. The entity goes through those four in order, calling Write for the
// two that its role sends and Read for the others. After an error it calls only
// Wipe.
type Handshake interface {
	Write(Type) ([]byte, error)

	// Read must not keep payload. Any error means "content not valid" (12.4).
	Read(t Type, payload []byte) error

	// Keys is called once, after VFY_RES.
	Keys() Keys

	// Wipe destroys every secret that the Keys do not need. It is always called.
	Wipe()
}

// Keys is the state of a confirmed service.
type Keys interface {
	Info() Info

	// Secret returns a copy of the shared secret of an SSE.
	Secret() []byte

	// Seal appends the payload of the next ENC to dst. When the sequence
	// numbers have run out it returns [ErrExhausted].
	Seal(dst, data []byte) ([]byte, error)

	// Open checks an ENC's payload and returns its data in new memory. It
	// returns [ErrDuplicate], and changes nothing, if SN equals SNV.
	Open(payload []byte) ([]byte, error)

	// Wipe destroys the keys (9.4).
	Wipe()
}

// Info describes a confirmed service.
type Info struct {
	PID PID

	// Binding is equal on the two sides of one invocation and on no other. It
	// is not secret.
	Binding []byte

	// PeerKey is the long-term public key that the peer proved it holds, or
	// nil if the suite has none.
	PeerKey []byte

	// Note is what the peer's VFY PDU carried; see [Notes]. It is secret.
	Note []byte

	// Overhead is how much longer than its data an ENC's payload is.
	Overhead int

	// LockStep says that the sides must take turns: the Sender sends first,
	// and after that a side sends one ENC for each that it receives. A suite
	// with one key or SNV for both directions must set it.
	LockStep bool
}
