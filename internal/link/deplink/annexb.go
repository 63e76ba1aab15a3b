package deplink

import (
	"errors"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/polled"
)

// annexBPDU fills four frames. In lock step a longer one would be faster, but at
// 1 kB/s two must cross before the peer counts as silent.
const annexBPDU = 4 * link.DEPFrame

var errUnprotected = errors.New("the peer sent unprotected data, or an empty Protected PDU")

// serveAnnexB carries each PDU in one chain of Protected PDUs.
func serveAnnexB(c Conn, serve func(link.Link, link.Framing) error) error {
	first, err := protectedData(c.first, nil)
	if err != nil {
		return err
	}
	return serve(polled.New(polled.Medium{
		Info: link.Info{
			Adapter: c.adapter, Initiator: c.initiator, FramePDU: annexBPDU, MaxPDU: annexBPDU,
			LocalID: c.local.NFCID3, PeerID: c.peer.NFCID3,
		},
		First: first, Abort: c.abort,
		Exchange: func(pdu []byte) ([]byte, error) {
			return protectedData(c.exchange(dep.Message{Protected: len(pdu) > 0, Data: pdu}))
		},
	}), link.AnnexB)
}

func protectedData(m dep.Message, err error) ([]byte, error) {
	if err == nil && m.Protected == (len(m.Data) == 0) {
		return nil, errUnprotected
	}
	return m.Data, err
}
