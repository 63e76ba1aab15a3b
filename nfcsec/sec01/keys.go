package sec01

import (
	"bytes"
	"crypto/cipher"
	"crypto/subtle"
	"errors"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/internal/xcbc"
)

const maxData = 1<<(8*lengthLen) - 1

var errSequence = errors.New("sec01: ENC out of sequence")

type keys struct {
	binding []byte
	secret  []byte // of an SSE

	cipher  cipher.Block
	mac     *xcbc.Key
	counter [xcbc.Size]byte
	snv     int
}

func newKeys(s nfcsec.Service, m *material, binding []byte) *keys {
	k := &keys{binding: binding, cipher: xcbc.Block(&m.ke), mac: xcbc.New(&m.ki), counter: m.iv, snv: firstSNV}
	if s == nfcsec.SSE {
		k.secret = bytes.Clone(m.mk[:])
	}
	return k
}

func (k *keys) Info() nfcsec.Info {
	return nfcsec.Info{PID: PID, Binding: k.binding, Overhead: headerLen + macLen, LockStep: true}
}

func (k *keys) Secret() []byte { return bytes.Clone(k.secret) }

func (k *keys) Seal(dst, data []byte) ([]byte, error) {
	switch {
	case k.snv == maxSNV:
		return nil, nfcsec.ErrExhausted
	case len(data) > maxData:
		return nil, nfcsec.ErrTooLong
	}
	k.snv++
	start := len(dst)
	dst = append(appendHeader(dst, k.snv, len(data)), k.crypt(data)...)
	mac := k.mac.Sum(dst[start:])
	return append(dst, mac[:macLen]...), nil
}

func (k *keys) Open(payload []byte) ([]byte, error) {
	if len(payload) < headerLen+macLen {
		return nil, errLength
	}
	sealed, tag := payload[:len(payload)-macLen], payload[len(payload)-macLen:]
	sn, length := parseHeader(sealed)
	mac := k.mac.Sum(sealed)
	switch {
	case sn == k.snv: // 12.3
		return nil, nfcsec.ErrDuplicate
	case subtle.ConstantTimeCompare(tag, mac[:macLen]) != 1:
		return nil, errMAC
	case sn != k.snv+1:
		return nil, errSequence
	case length != len(sealed)-headerLen:
		return nil, errLength
	}
	k.snv++
	return k.crypt(sealed[headerLen:]), nil
}

// crypt encrypts or decrypts in, and moves the counter past the blocks used.
func (k *keys) crypt(in []byte) []byte {
	out := make([]byte, len(in))
	cipher.NewCTR(k.cipher, k.counter[:]).XORKeyStream(out, in)
	carry := blocksUsed(len(in))
	for i := len(k.counter) - 1; i >= 0; i-- {
		carry += int(k.counter[i])
		k.counter[i], carry = byte(carry), carry>>8
	}
	return out
}

func (k *keys) Wipe() {
	clear(k.secret)
	k.mac.Wipe()
	*k = keys{}
}

func appendNumber(b []byte, n, size int) []byte {
	for i := size - 1; i >= 0; i-- {
		b = append(b, byte(n>>(8*i)))
	}
	return b
}

func number(b []byte) (n int) {
	for _, digit := range b {
		n = n<<8 | int(digit)
	}
	return n
}
