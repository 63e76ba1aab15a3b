package exchange

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// A Hint names a fleet to a peer that knows its owner's key.
type Hint [3]byte

// A Digest stands for a certificate or for a set of revocations. It is zero for none.
type Digest [4]byte

// A Summary is what one device tells another of one fleet. Each side sees from the other's
// what it must send, and whether a certificate is on its way.
type Summary struct {
	Hint        Hint
	Own         Digest // the sender's certificate
	Peers       Digest // the receiver's, as the sender remembers it
	Revocations Digest
}

// A Meeting is two devices and the fleet that one of them speaks of. Hints and digests differ
// for each Meeting, so that one collision affects only one.
type Meeting struct {
	Owner         cert.Owner
	OwnID, PeerID string
}

func (m Meeting) mac(label string, data []byte) []byte {
	ids, _ := hex.DecodeString(min(m.OwnID, m.PeerID) + max(m.OwnID, m.PeerID))
	return session.MAC([]byte(m.Owner), label, ids, data)
}

// Hint returns that of the fleet. The peer's differs from ours, so that a stranger gains
// nothing by sending ours back.
func (m Meeting) Hint(fromPeer bool) Hint {
	sender := m.OwnID
	if fromPeer {
		sender = m.PeerID
	}
	id, _ := hex.DecodeString(sender)
	return Hint(m.mac("fleet", id))
}

// CertificateDigest returns that of c, which may be nil.
func (m Meeting) CertificateDigest(c *cert.Certificate) Digest {
	if c == nil {
		return Digest{}
	}
	return Digest(m.mac("certificate", c.Raw))
}

// Summary returns what this side says, given its certificate and the one that it has of the peer.
func (m Meeting) Summary(own, peers *cert.Certificate, revocations cert.Revocations) Summary {
	return Summary{m.Hint(false), m.CertificateDigest(own), m.CertificateDigest(peers), Digest(m.mac("revocations", revocations.Digest()))}
}

// Append adds s to the others of a greeting.
func (s Summary) Append(b []byte) []byte {
	return slices.Concat(b, s.Hint[:], s.Own[:], s.Peers[:], s.Revocations[:])
}

// Find returns what the peer says of the fleet, if it belongs to that.
func (m Meeting) Find(summaries []byte) (s Summary, found bool) {
	for in, hint := bytes.NewReader(summaries), m.Hint(true); binary.Read(in, binary.BigEndian, &s) == nil; {
		if s.Hint == hint {
			return s, true
		}
	}
	return Summary{}, false
}
