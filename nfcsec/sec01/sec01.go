// Package sec01 is a reconstruction of nfc-sec-01, PID 01: ECDH on P-192,
// AES-XCBC and AES-CTR. It is not verified against ECMA-386, the standard that
// defines the suite, nor against any other product.
//
// Pass the result of [New] in nfcsec.Config.Suites. The suite gives about 96
// bits of security and does not authenticate the peer: it stops an eavesdropper,
// not a device in the middle. Prefer package noise where the peer has it.
//
// No MAC covers the last four bytes of either nonce, which go only into the IV.
// If they are changed on the way, the handshake succeeds and data decrypts to
// noise. The two sides' nfcsec.Info.Binding then differ, so have each send its
// own as its first data, and check the peer's.
//
// Both directions share one key and one counter, so the sides take turns.
package sec01

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"hash"
	"io"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/internal/p192"
	"github.com/nfcsecd/nfcsecd/nfcsec/internal/xcbc"
)

// PID names this suite.
const PID nfcsec.PID = 0x01

var (
	errLength = errors.New("sec01: wrong length")
	errMAC    = errors.New("sec01: wrong MAC")
)

type suite struct{}

// New returns the suite. It has no long-term key.
func New() nfcsec.Suite { return suite{} }

func (suite) PID() nfcsec.PID { return PID }

func (suite) Start(p nfcsec.Params) (nfcsec.Handshake, error) {
	h := &handshake{service: p.Service, a: party{id: p.SenderID}, b: party{id: p.RecipientID}, transcript: sha256.New()}
	h.local, h.peer = &h.a, &h.b
	if p.Role == nfcsec.Recipient {
		h.local, h.peer = h.peer, h.local
	}
	var err error
	if h.private, err = p192.GenerateKey(p.Rand); err != nil {
		return nil, err
	}
	h.local.public, h.local.nonce = h.private.Public(), make([]byte, nonceLen)
	if _, err := io.ReadFull(p.Rand, h.local.nonce); err != nil {
		h.Wipe()
		return nil, err
	}
	return h, nil
}

type handshake struct {
	service     nfcsec.Service
	a, b        party  // the Sender and the Recipient
	local, peer *party // the same two
	private     *p192.PrivateKey
	material    *material // once the peer's key is known
	transcript  hash.Hash // of the four PDUs: the channel binding
}

func isActivation(t nfcsec.Type) bool { return t == nfcsec.TypeActReq || t == nfcsec.TypeActRes }

func (h *handshake) Write(t nfcsec.Type) ([]byte, error) {
	payload := h.local.activation()
	if !isActivation(t) {
		payload = h.material.verification(t, &h.a, &h.b)
	}
	h.record(t, payload)
	return payload, nil
}

func (h *handshake) Read(t nfcsec.Type, payload []byte) error {
	h.record(t, payload)
	if isActivation(t) {
		return h.agree(payload)
	}
	if subtle.ConstantTimeCompare(payload, h.material.verification(t, &h.a, &h.b)) != 1 {
		return errMAC
	}
	return nil
}

func (h *handshake) agree(payload []byte) error {
	if !h.peer.parseActivation(payload) {
		return errLength
	}
	z, err := h.private.ECDH(h.peer.public)
	if err != nil {
		return err
	}
	defer clear(z)
	h.material = derive(z, &h.a, &h.b)
	return nil
}

func (h *handshake) record(t nfcsec.Type, payload []byte) {
	h.transcript.Write(nfcsec.PDU{Service: h.service, Type: t, PID: PID, Payload: payload}.Append(nil))
}

func (h *handshake) Keys() nfcsec.Keys { return newKeys(h.service, h.material, h.transcript.Sum(nil)) }

func (h *handshake) Wipe() {
	clear(h.private[:])
	if h.material != nil {
		*h.material = material{}
	}
}

func prf(key *[xcbc.Size]byte, parts ...[]byte) [xcbc.Size]byte {
	k := xcbc.New(key)
	defer k.Wipe()
	return k.Sum(parts...)
}
