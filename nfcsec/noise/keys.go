package noise

import (
	"bytes"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"

	"github.com/flynn/noise"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

const (
	snLen  = 1
	tagLen = 16

	secretLen  = 32
	secretInfo = "nfcsecd/1 sse"
)

var (
	errShort    = errors.New("noise: ENC too short")
	errSequence = errors.New("noise: ENC out of sequence")
)

// keys has a key and a counter for each direction. The SN on the wire is the
// counter's low byte; the whole counter is the nonce, so an old ENC whose SN
// comes round again fails authentication.
type keys struct {
	send, receive *noise.CipherState
	secret        []byte
	info          nfcsec.Info
}

func deriveSecret(sender, recipient *noise.CipherState, binding []byte) ([]byte, error) {
	var both [2 * 32]byte
	defer clear(both[:])
	*(*[32]byte)(both[:32]), *(*[32]byte)(both[32:]) = sender.UnsafeKey(), recipient.UnsafeKey()
	return hkdf.Key(sha256.New, both[:], binding, secretInfo, secretLen)
}

func (k *keys) Info() nfcsec.Info { return k.info }

func (k *keys) Secret() []byte { return bytes.Clone(k.secret) }

func encAD(sn byte) []byte { return []byte{nfcsec.SEP(nfcsec.SCH, nfcsec.TypeEnc), sn} }

func (k *keys) Seal(dst, data []byte) ([]byte, error) {
	if k.send.Nonce() > noise.MaxNonce {
		return nil, nfcsec.ErrExhausted
	}
	sn := byte(k.send.Nonce())
	return k.send.Encrypt(append(dst, sn), encAD(sn), data)
}

func (k *keys) Open(payload []byte) ([]byte, error) {
	if len(payload) < snLen+tagLen {
		return nil, errShort
	}
	switch next := byte(k.receive.Nonce()); payload[0] {
	case next:
		return k.receive.Decrypt(nil, encAD(next), payload[snLen:])
	case next - 1:
		return nil, nfcsec.ErrDuplicate
	}
	return nil, errSequence
}

func (k *keys) Wipe() {
	*k.send, *k.receive = noise.CipherState{}, noise.CipherState{}
	clear(k.secret)
}
