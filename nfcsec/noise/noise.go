// Package noise is the default NFC-SEC suite, PID f1:
// Noise_XX_25519_ChaChaPoly_SHA256 in the four handshake PDUs. Both sides prove
// a long-term key, old traffic stays secret if that key leaks, and each
// direction has its own key, so the channel is full duplex.
//
// Pass the result of [New] in nfcsec.Config.Suites. The suite accepts any peer
// key: check nfcsec.Info.PeerKey before trusting the channel.
//
// The suite is this project's own. Its PID is not registered with Ecma.
package noise

import (
	"bytes"
	"crypto/ecdh"
	"errors"

	"github.com/flynn/noise"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// PID names this suite.
const PID nfcsec.PID = 0xf1

const (
	prologueLabel = "nfcsecd/1"

	// These are the lengths of the VFY PDUs without a note. VFY_REQ has the Sender's
	// encrypted key.
	sepLen, keyLen = 1, 32
	verifyReqLen   = sepLen + keyLen + 2*tagLen
	verifyResLen   = sepLen + tagLen
)

type suite struct{ static *ecdh.PrivateKey }

// New returns the suite for a device with the given X25519 key.
func New(static *ecdh.PrivateKey) (nfcsec.Suite, error) {
	if static == nil || static.Curve() != ecdh.X25519() {
		return nil, errors.New("noise: the static key must come from ecdh.X25519")
	}
	return suite{static}, nil
}

func (suite) PID() nfcsec.PID { return PID }

func (s suite) Start(p nfcsec.Params) (nfcsec.Handshake, error) {
	static := keyPair(s.static)
	state, err := noise.NewHandshakeState(noise.Config{
		CipherSuite:   noise.NewCipherSuite(&x25519{own: []*ecdh.PrivateKey{s.static}}, noise.CipherChaChaPoly, noise.HashSHA256),
		Pattern:       noise.HandshakeXX,
		Initiator:     p.Role == nfcsec.Sender,
		Prologue:      append([]byte(prologueLabel), nfcsec.SEP(p.Service, nfcsec.TypeActReq), byte(PID)),
		StaticKeypair: static,
		Random:        p.Rand,
	})
	if err != nil {
		return nil, err
	}
	return &handshake{params: p, state: state, staticCopy: static.Private}, nil
}

// A handshake is the three Noise messages, then VFY_RES as the Recipient's
// first transport message.
type handshake struct {
	params nfcsec.Params
	state  *noise.HandshakeState
	keys   *keys // after the third message, until Keys hands them over

	staticCopy  []byte // the private key as state has it
	noteBinding []byte // the handshake hash after ACT_RES
}

func (h *handshake) Write(t nfcsec.Type) ([]byte, error) {
	var note []byte
	switch t {
	case nfcsec.TypeVfyRes:
		return h.keys.send.Encrypt(nil, h.verifyAD(), h.note(verifyResLen, h.keys.info.Note))
	case nfcsec.TypeVfyReq:
		note = h.note(verifyReqLen, nil)
	}
	payload, sender, recipient, err := h.state.WriteMessage(nil, note)
	if err != nil {
		return nil, err
	}
	return payload, h.afterMessage(t, sender, recipient)
}

func (h *handshake) Read(t nfcsec.Type, payload []byte) (err error) {
	if t == nfcsec.TypeVfyRes {
		h.keys.info.Note, err = h.keys.receive.Decrypt(nil, h.verifyAD(), payload)
		return err
	}
	note, sender, recipient, err := h.state.ReadMessage(nil, payload)
	if err != nil {
		return err
	}
	// Anyone could have written or read the payloads of the first two messages, so they
	// are never used.
	if err = h.afterMessage(t, sender, recipient); t == nfcsec.TypeVfyReq {
		h.keys.info.Note = note
	}
	return err
}

func (h *handshake) note(overhead int, received []byte) []byte {
	if h.params.Notes == nil {
		return nil
	}
	return h.params.Notes.Note(nfcsec.NoteRequest{
		PID: PID, Role: h.params.Role, PeerKey: bytes.Clone(h.state.PeerStatic()), Binding: h.noteBinding, Received: received, Overhead: overhead,
	})
}

// afterMessage keeps what one of the three Noise messages has produced.
func (h *handshake) afterMessage(t nfcsec.Type, sender, recipient *noise.CipherState) error {
	switch t {
	case nfcsec.TypeActRes:
		h.noteBinding = bytes.Clone(h.state.ChannelBinding())
	case nfcsec.TypeVfyReq:
		return h.split(sender, recipient)
	}
	return nil
}

func (h *handshake) verifyAD() []byte {
	return []byte{nfcsec.SEP(h.params.Service, nfcsec.TypeVfyRes)}
}

// split takes the two sides' transport keys.
func (h *handshake) split(sender, recipient *noise.CipherState) (err error) {
	// VFY_RES spends the Recipient's nonce 0. Skipping the Sender's makes the
	// first ENC number 1 in both directions.
	sender.SetNonce(1)
	h.keys = &keys{send: sender, receive: recipient, info: nfcsec.Info{
		PID:      PID,
		Binding:  bytes.Clone(h.state.ChannelBinding()),
		PeerKey:  bytes.Clone(h.state.PeerStatic()),
		Overhead: snLen + tagLen,
	}}
	if h.params.Role == nfcsec.Recipient {
		h.keys.send, h.keys.receive = recipient, sender
	}
	if h.params.Service == nfcsec.SSE {
		h.keys.secret, err = deriveSecret(sender, recipient, h.keys.info.Binding)
	}
	return err
}

func (h *handshake) Keys() nfcsec.Keys {
	k := h.keys
	h.keys = nil
	return k
}

func (h *handshake) Wipe() {
	clear(h.state.LocalEphemeral().Private)
	clear(h.staticCopy)
	*h.state = noise.HandshakeState{}
	if h.keys != nil {
		h.keys.Wipe()
	}
}
