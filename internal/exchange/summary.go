package exchange

import (
	"crypto/hmac"
	"encoding/hex"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// A Hint names a fleet to a peer that knows the fleet key.
type Hint [3]byte

// A Digest stands for a certificate or for a set of revocations.
type Digest [4]byte

// maxSummaries is how many fleets a peer can speak of at once, and so how many hints it can guess.
const maxSummaries = 2

// A Summary is what one device tells another of one fleet. Each side sees from the other's
// what it must send, and whether a certificate is on its way.
type Summary struct {
	Hint        Hint
	Own         Digest // the sender's certificate
	Peers       Digest // the receiver's, as the sender remembers it
	Revocations Digest // those that the sender has stored

	// Unmet says that the sender has no certificate of the receiver. Peers and Revocations then
	// hold a proof that the sender knows the fleet's public key, since a hint is short enough to guess.
	Unmet bool
}

const summaryLen = len(Hint{}) + 3*len(Digest{})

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

// sendersMAC differs for the two sides, so that a stranger gains nothing by sending ours back.
func (f Fellows) sendersMAC(label string, fromPeer bool) []byte {
	sender := f.OwnID
	if fromPeer {
		sender = f.PeerID
	}
	id, _ := hex.DecodeString(sender)
	return f.mac(label, id)
}

// Hint returns that of the fleet, as this device or the peer sends it.
func (f Fellows) Hint(fromPeer bool) Hint { return Hint(f.sendersMAC("fleet", fromPeer)) }

// proof returns what a Summary that is Unmet has for Peers and Revocations.
func (f Fellows) proof(fromPeer bool) (peers, revocations Digest) {
	sum := f.sendersMAC("unmet", fromPeer)
	return Digest(sum), Digest(sum[len(Digest{}):])
}

// CertificateDigest returns that of a certificate in its wire form.
func (f Fellows) CertificateDigest(raw []byte) Digest { return Digest(f.mac("certificate", raw)) }

// RevocationsDigest returns that of a set.
func (f Fellows) RevocationsDigest(set cert.Revocations) Digest {
	return Digest(f.mac("revocations", set.Digest()))
}

// Summary returns what this side says, given its certificate and the one that it has of the peer,
// which may be nil.
func (f Fellows) Summary(own, peers *cert.Certificate, revocations Digest) Summary {
	s := Summary{Hint: f.Hint(false), Own: f.CertificateDigest(own.Raw()), Unmet: peers == nil}
	if s.Unmet {
		s.Peers, s.Revocations = f.proof(false)
		return s
	}
	s.Peers, s.Revocations = f.CertificateDigest(peers.Raw()), revocations
	return s
}

// Append adds s to the others of a greeting.
func (s Summary) Append(b []byte) []byte {
	return slices.Concat(b, s.Hint[:], s.Own[:], s.Peers[:], s.Revocations[:])
}

// Find returns what the peer says of the fleet, if the peer belongs to that.
func (f Fellows) Find(summaries []byte) (_ Summary, found bool) {
	hint := f.Hint(true)
	for b := range slices.Chunk(summaries[:min(len(summaries), maxSummaries*summaryLen)], summaryLen) {
		if len(b) < summaryLen || Hint(b) != hint {
			continue
		}
		digests := slices.Collect(slices.Chunk(b[len(hint):], len(Digest{})))
		s := Summary{Hint: hint, Own: Digest(digests[0]), Peers: Digest(digests[1]), Revocations: Digest(digests[2])}
		peers, revocations := f.proof(true)
		s.Unmet = hmac.Equal(slices.Concat(s.Peers[:], s.Revocations[:]), slices.Concat(peers[:], revocations[:]))
		return s, true
	}
	return Summary{}, false
}
