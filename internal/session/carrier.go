package session

import (
	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
)

// A Carrier carries streams to one peer. It is a [*Session] or, with --plain, a [*Plain].
// None of its methods blocks.
type Carrier interface {
	Peer() Peer
	// Err says why the carrier has ended, or nil.
	Err() error

	// Open asks the peer for a stream. [Stream.Accepted] waits for the answer.
	Open(Request) (*Stream, error)
	// KeepOn calls start, which opens or accepts a stream. Unless adapter is empty, the carrier
	// uses no other adapter until that stream has ended.
	KeepOn(adapter string, start func() (*Stream, error)) (*Stream, error)
	// TakesEarlyBytes reports whether a stream may be written before it is accepted. It may once
	// the peer is sure to have the session.
	TakesEarlyBytes() bool
	// AwaitsAnswer reports whether this side has opened a stream for a program, and the peer has not answered.
	AwaitsAnswer() bool

	// Compare orders carriers in a way that both sides share. The two ends of one carrier are equal.
	Compare(Carrier) int
	// CanReplace reports whether the carrier has no link, and could take over that of host.
	CanReplace(host Carrier) bool

	// SendLabel tells the peer what this device calls itself, unless the peer has been told.
	SendLabel(string)
	// SendSummary tells a linked peer what the next greeting would, unless the peer has been told.
	SendSummary([]byte)
	// PeerSummary returns the latest summary that the peer has sent.
	PeerSummary() []byte

	// Binding returns the channel binding of the carrier's first SCH.
	Binding() []byte
	// Secrets returns those of the latest SCH, and a channel that closes at the next SCH.
	Secrets() (_ *secure.Secrets, relinked <-chan struct{})
	// NeedPairKey makes sure that no frame of a program's is sent without a pair key from now on,
	// if the peer can have one.
	NeedPairKey()
	// WithPairKey returns an SSE's secret as programs get it, and destroys the given secret. If the
	// carrier needs a pair key, the secret depends on that key, and is empty while the key is missing.
	WithPairKey(secure.Secret) secure.Secret

	order() []byte // see Compare
}

// A Request is what opens a stream. Its parts share a packet.
type Request struct {
	Name string
	Kind Kind
	Data []byte // the first bytes, up to SendBuffer
	Last bool   // the stream's end follows Data
}

// A Kind says what a stream is for. The session layer reads no meaning into a stream's name.
type Kind uint8

// The kinds.
const (
	// ToProgram is a request to a program that holds the stream's name.
	ToProgram Kind = iota
	// Rendezvous joins two programs that have asked alike. It is opened in every session with the peer.
	Rendezvous
	// BetweenDaemons has no program at either end.
	BetweenDaemons
)

// A Peer is the other end of a carrier.
type Peer struct {
	Key     string // names the carrier, as in "nfc0/peer3"
	ID      string // the public key in hex; empty if the suite has none
	Label   string // what the peer calls itself, made printable; not proof of anything
	Suite   string
	Adapter string
	Can     Features // known once the peer has greeted, or is Proposed with a pair key
	Waiting bool     // the link is lost, and the session waits for the next tap
	Opener  bool     // this side invoked the first SCH, and so opens the streams for secrets and pairing

	Loopback bool // the other end is another adapter of this daemon
	// Proposed says that the peer has proved its ID, and has not yet greeted. Only a request that
	// can travel in the handshake has a use for such a carrier.
	Proposed bool
	// PostQuantum says that both sides send the programs' frames only under their pair key.
	PostQuantum bool
}

// CanHavePairKey reports whether the peer has an ID, and is not too old.
func (p Peer) CanHavePairKey() bool { return p.ID != "" && p.Can.PairKeys }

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

	// KindOf says what a stream is for that the peer opens under this name. Like IsPaired, it
	// must take no lock.
	KindOf(name string) Kind

	// Summary returns the few bytes by which a greeting tells the peer with this ID what this
	// device knows of their fleets, or nil.
	Summary(id string) []byte
	// Expects reports whether a program is about to open a stream in a session that has just come,
	// or that the observer is yet to be told of.
	Expects(Carrier) bool
	Keyring
}

// A Keyring has the pair keys. Its methods are called with locks held, and must not block.
type Keyring interface {
	OwnID() string
	// PairKey returns the key for a peer, or nil. If there is none, wanted says whether to exchange one.
	PairKey(id string) (_ *hybrid.Key, wanted bool)
	KeepPairKey(id string, key hybrid.Key)
}
