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

const prologueLabel = "nfcsecd/1"

var cipherSuite = noise.NewCipherSuite(noise.DH25519, noise.CipherChaChaPoly, noise.HashSHA256)

type suite struct{ static noise.DHKey }

// New returns the suite for a device with the given X25519 key.
func New(static *ecdh.PrivateKey) (nfcsec.Suite, error) {
	if static == nil || static.Curve() != ecdh.X25519() {
		return nil, errors.New("noise: the static key must come from ecdh.X25519")
	}
	return suite{noise.DHKey{Private: static.Bytes(), Public: static.PublicKey().Bytes()}}, nil
}

func (suite) PID() nfcsec.PID { return PID }

func (s suite) Start(p nfcsec.Params) (nfcsec.Handshake, error) {
	state, err := noise.NewHandshakeState(noise.Config{
		CipherSuite:   cipherSuite,
		Pattern:       noise.HandshakeXX,
		Initiator:     p.Role == nfcsec.Sender,
		Prologue:      append([]byte(prologueLabel), nfcsec.SEP(p.Service, nfcsec.TypeActReq), byte(PID)),
		StaticKeypair: s.static,
		Random:        p.Rand,
	})
	if err != nil {
		return nil, err
	}
	return &handshake{params: p, state: state}, nil
}

// A handshake is the three Noise messages, then VFY_RES as the Recipient's
// first transport message.
type handshake struct {
	params nfcsec.Params
	state  *noise.HandshakeState
	keys   *keys // after the third message, until Keys hands them over
}

func (h *handshake) Write(t nfcsec.Type) ([]byte, error) {
	if t == nfcsec.TypeVfyRes {
		return h.keys.send.Encrypt(nil, h.verifyAD(), nil)
	}
	payload, sender, recipient, err := h.state.WriteMessage(nil, nil)
	if err != nil {
		return nil, err
	}
	return payload, h.split(sender, recipient)
}

func (h *handshake) Read(t nfcsec.Type, payload []byte) error {
	if t == nfcsec.TypeVfyRes {
		_, err := h.keys.receive.Decrypt(nil, h.verifyAD(), payload)
		return err
	}
	_, sender, recipient, err := h.state.ReadMessage(nil, payload)
	if err != nil {
		return err
	}
	return h.split(sender, recipient)
}

func (h *handshake) verifyAD() []byte {
	return []byte{nfcsec.SEP(h.params.Service, nfcsec.TypeVfyRes)}
}

// split takes the two sides' transport keys, once Noise has produced them.
func (h *handshake) split(sender, recipient *noise.CipherState) (err error) {
	if sender == nil {
		return nil
	}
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
	*h.state = noise.HandshakeState{}
	if h.keys != nil {
		h.keys.Wipe()
	}
}
