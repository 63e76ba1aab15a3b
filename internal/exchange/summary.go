package exchange

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// A Hint names a fleet to a peer that knows the fleet key.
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

// Fellows are two devices and the fleet that one of them speaks of. Hints and digests differ
// for each two devices, so that a collision affects only those.
type Fellows struct {
	Key           cert.FleetKey
	OwnID, PeerID string
}

func (f Fellows) mac(label string, data []byte) []byte {
	ids, _ := hex.DecodeString(min(f.OwnID, f.PeerID) + max(f.OwnID, f.PeerID))
	return session.MAC([]byte(f.Key), label, ids, data)
}

// Hint returns that of the fleet. The peer's differs from ours, so that a stranger gains
// nothing by sending ours back.
func (f Fellows) Hint(fromPeer bool) Hint {
	sender := f.OwnID
	if fromPeer {
		sender = f.PeerID
	}
	id, _ := hex.DecodeString(sender)
	return Hint(f.mac("fleet", id))
}

// CertificateDigest returns that of a certificate in its wire form.
func (f Fellows) CertificateDigest(raw []byte) Digest { return Digest(f.mac("certificate", raw)) }

// Summary returns what this side says, given its certificate and the one that it has of the peer,
// which may be nil.
func (f Fellows) Summary(own, peers *cert.Certificate, revocations cert.Revocations) Summary {
	s := Summary{Hint: f.Hint(false), Own: f.CertificateDigest(own.Raw())}
	if peers != nil {
		s.Peers = f.CertificateDigest(peers.Raw())
	}
	s.Revocations = Digest(f.mac("revocations", revocations.Digest()))
	return s
}

// Append adds s to the others of a greeting.
func (s Summary) Append(b []byte) []byte {
	return slices.Concat(b, s.Hint[:], s.Own[:], s.Peers[:], s.Revocations[:])
}

// Find returns what the peer says of the fleet, if it belongs to that.
func (f Fellows) Find(summaries []byte) (s Summary, found bool) {
	for in, hint := bytes.NewReader(summaries), f.Hint(true); binary.Read(in, binary.BigEndian, &s) == nil; {
		if s.Hint == hint {
			return s, true
		}
	}
	return Summary{}, false
}
