package exchange

import (
	"encoding/hex"
	"errors"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// Ways in which either kind of pairing fails.
var (
	ErrPeerCannotStore = fault.New(fault.Refused, "the other device cannot store this one, so nothing was stored; see its error")
	ErrPeerDidNotStore = errors.New("the peer is stored here, but could not store this device; see its error, and pair again")
	ErrUnconfirmed     = fault.New(fault.Unconfirmed, "the peer is stored here, but did not confirm that it has stored this device").
				Advise("pair again, or see nfcsec peers there")
)

// A Pairing is one side of one attempt to pair with the caller at the other end of a stream.
// Each side calls Check before it lets the other store anything, and reports success only once
// both have called Store.
type Pairing struct {
	Stream *session.Stream
	OwnID  string
	Check  func() error // returns the error that Store would
	Store  func() error
}

func (p Pairing) isRecent() bool { return p.Stream.Carrier().Peer().Can.ConfirmedPairing }

// binding returns what the digits and the proofs are tied to. The session's own binding may
// lack the initiator's key, so both IDs are added where the peer can do that too.
func (p Pairing) binding() []byte {
	s := p.Stream.Carrier()
	if !p.isRecent() {
		return s.Binding()
	}
	openers, others := p.OwnID, s.Peer().ID
	if !p.Stream.Local() {
		openers, others = others, openers
	}
	ids, _ := hex.DecodeString(openers + others)
	return slices.Concat(s.Binding(), ids)
}

// storeAndConfirm stores the peer, and waits to hear that the peer has done the same.
func (p Pairing) storeAndConfirm() error {
	if err := p.Store(); err != nil {
		_, _ = p.Stream.Write([]byte{no}) // The error stands, whether or not the peer hears of it.
		return err
	}
	_, _ = p.Stream.Write([]byte{yes}) // The peer's answer may have come before the stream broke.
	switch answer, err := writeThenRead(p.Stream, nil, 1); {
	case err != nil:
		return ErrUnconfirmed
	case answer[0] != yes:
		return ErrPeerDidNotStore
	}
	return nil
}
