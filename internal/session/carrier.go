package session

import "github.com/nfcsecd/nfcsecd/internal/secure/hybrid"

// A Carrier carries streams to one peer. It is a [*Session] or, with --plain, a [*Plain].
type Carrier interface {
	Peer() Peer

	// Err says why the carrier has ended, or nil.
	Err() error
}

// A Peer is the other end of a carrier.
type Peer struct {
	Key     string // names the carrier, as in "nfc0/peer3"
	ID      string // the public key in hex; empty if the suite has none
	Label   string // what the peer calls itself, made printable; not proof of anything
	Suite   string
	Adapter string
	Waiting bool // the link is lost, and the session waits for the next tap
	Opener  bool // this side invoked the first SCH, and so opens the streams for secrets and pairing

	Loopback bool // the other end is another adapter of this daemon
	// Proposed says that the peer has proved its ID, and has not yet greeted. Only a request that
	// can ride in the handshake has a use for such a carrier.
	Proposed bool
	// PostQuantum says that both sides send the programs' frames only under their pair key.
	PostQuantum bool
}

// Alike reports whether p and q are the same device, as far as their suite can tell.
func (p Peer) Alike(q Peer) bool { return p.ID == q.ID && p.Suite == q.Suite }

// A Change is something that has happened to a carrier.
type Change uint8

// The changes.
const (
	Began      Change = iota
	Proposed          // it comes before Began, if at all; see Peer
	Upgraded          // it has become PostQuantum
	Labelled          // the peer has said what it calls itself
	Summarised        // the peer has sent a new summary
	Parted            // the link is lost, and the session waits for the next tap
	Resumed
	Ended
)

// An Observer is told of carriers. Its methods are called with no lock held, and
// must not block. A carrier may have changed again by the time of the call.
type Observer interface {
	Changed(Carrier, Change)

	// Incoming reports a stream that the peer opened, to be accepted or reset.
	Incoming(*Stream)

	// IsPaired reports whether the peer with this ID is trusted. Unlike the other
	// methods it is called with locks held, and so must take none.
	IsPaired(id string) bool

	// Summary returns the few bytes by which a greeting tells the peer with this ID what this
	// device knows of their fleets, or nil.
	Summary(id string) []byte
	// Expects reports whether a program is about to open a stream in a session that has just come.
	Expects(*Session) bool
	Keyring
}

// A Keyring has the pair keys. Its methods are called with locks held, and must not block.
type Keyring interface {
	OwnID() string
	// PairKey returns the key for a peer, or nil. If there is none, wanted says whether to exchange one.
	PairKey(id string) (_ *hybrid.Key, wanted bool)
	KeepPairKey(id string, key hybrid.Key)
}
