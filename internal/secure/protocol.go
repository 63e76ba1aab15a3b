package secure

import (
	"errors"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// SCH describes a confirmed secure channel to the layer above.
type SCH struct {
	nfcsec.Info
	Adapter string
	Sender  bool // this side invoked it
	Name    Name // of its handshake
	Secrets *Secrets

	// FrameData is the longest packet that crosses in one of the link's frames, and
	// MaxData the longest that may be sent at all. Each further frame carries FrameSize.
	FrameData, MaxData, FrameSize int

	ChainsFrames bool // see link.Info

	// Unsendable are the lengths that a packet must not have; see link.Info.
	Unsendable link.Lengths
}

// Capacity returns the longest packet that crosses in n of the link's frames.
func (s SCH) Capacity(n int) int { return min(s.FrameData+(n-1)*s.FrameSize, s.MaxData) }

var (
	// ErrSilent ends a link that is up but has no live daemon behind it.
	ErrSilent = errors.New("the peer stopped answering")

	// ErrDone is how a Protocol ends an SCH without reporting a fault.
	ErrDone = errors.New("the channel was closed on this side")
)

// A Protocol is the layer that runs inside one SCH. All its methods are called from
// one goroutine. An error from Receive or Next ends the SCH; [ErrSilent] ends the
// link as well.
type Protocol interface {
	Receive(now time.Time, packet []byte) error

	// Next returns a packet to send, or nil. With flush, the turn is about to
	// pass, so nothing should be held back.
	Next(now time.Time, flush bool) ([]byte, error)

	// Next is called after each Receive, at Deadline unless that is zero, and when
	// Wake delivers.
	Deadline() time.Time
	Wake() <-chan struct{}

	// ExpectsReply reports whether a program is likely to answer the packet just received. In
	// lock step, the turn is then kept for longer.
	ExpectsReply() bool

	// While Full is true, the link is not read.
	Full() bool

	// Close is the last call. The reason is never nil.
	Close(reason error)
}
