package trust

import (
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// A Refusal is why the gate has given no grant. Its words say that the refusal is this device's.
type Refusal struct {
	Reason Reason
	fault  *fault.Error
}

func (r *Refusal) Error() string { return r.fault.Error() }
func (r *Refusal) Unwrap() error { return r.fault }

// A Reason is a kind of Refusal.
type Reason uint8

// The reasons.
const (
	NoPurpose Reason = iota + 1
	// TooEarly is no verdict. The caller is to ask again once the peer has shown more.
	TooEarly
	OtherPeer
	NoPostQuantum
	NotPaired
	NotAllowed
	CertificateExpired
	CertificateRevoked
)

// ReasonOf returns the reason of a *Refusal, and zero for any other error.
func ReasonOf(err error) Reason {
	refusal, ok := errors.AsType[*Refusal](err)
	if !ok {
		return 0
	}
	return refusal.Reason
}

var (
	errNoPurpose = &Refusal{NoPurpose, fault.New(fault.Failed, "the request does not say what it wants")}
	errTooEarly  = &Refusal{TooEarly, fault.New(fault.NotPaired, "the peer has yet to show its certificate")}
	errOtherPeer = &Refusal{OtherPeer, fault.New(fault.Refused, "the program here waits for another peer")}
	errStranger  = &Refusal{NotPaired, fault.New(fault.NotPaired, "the peer is not paired with this device").Advise("run nfcsec pair on both")}
)

func refuseClassical(peer Applicant) *Refusal {
	const required = "this device requires post-quantum keys, and "
	if peer.ID == "" {
		refusal := fault.New(fault.Refused, required+"the peer uses a suite that has none")
		return &Refusal{NoPostQuantum, refusal.Advise("use --suite noise on both sides")}
	}
	cause := required + "the peer's nfcsecd is too old for them; upgrade it, or turn require_post_quantum off here"
	return &Refusal{NoPostQuantum, fault.New(fault.Refused, cause)}
}

func (k Known) refuseUntrusted(peer Standing) *Refusal {
	switch peer.Kind {
	case Revoked:
		cause := fmt.Sprintf("this device knows that the certificate of the peer, %q, is revoked; the peer needs a new one", peer.Certificate.Name())
		return &Refusal{CertificateRevoked, fault.New(fault.NotPaired, cause)}
	case Expired:
		expiry := peer.Certificate.Expires().Format(time.RFC3339)
		now := k.Fleet(peer.Certificate.FleetKey()).DescribeNow(k.Clock)
		cause := fmt.Sprintf("the certificate of the peer, %q, expired at %s, and %s; the peer needs a new one", peer.Certificate.Name(), expiry, now)
		return &Refusal{CertificateExpired, fault.New(fault.NotPaired, cause)}
	}
	return errStranger
}

func refuseService(service string) *Refusal {
	refusal := fault.Quoting(fault.NotPaired, "on this device, the peer's list of services lacks %.80q", service)
	return &Refusal{NotAllowed, refusal.Advise("see nfcsec peers, and change it with nfcsec allow or a new certificate")}
}
