package sec01

import (
	"slices"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/internal/p192"
	"github.com/nfcsecd/nfcsecd/nfcsec/internal/xcbc"
)

// Everything that ECMA-386 may say differently is in this file. Each item is
// marked with how it is known:
//
//	secondary  another description of the suite says so
//	recalled   remembered, and confirmed by nothing
//	ours       this project's choice, where nothing is known

const (
	publicLen = p192.PublicSize // recalled: Q is a compressed point
	nonceLen  = 12              // secondary
	saltLen   = 8               // secondary: how much of each nonce goes into S
	macLen    = 12              // the suite's abstract names AES-XCBC-MAC-96

	snLen     = 3                // recalled; big-endian
	lengthLen = 3                // recalled; big-endian
	firstSNV  = 0                // recalled
	maxSNV    = 1<<(8*snLen) - 1 // recalled
)

// A party is what one side contributes to the handshake.
type party struct {
	id            nfcsec.NFCID3 // secondary
	public, nonce []byte
}

// activation is the payload of ACT_REQ and ACT_RES (secondary).
func (p *party) activation() []byte { return slices.Concat(p.public, p.nonce) }

func (p *party) parseActivation(payload []byte) bool {
	if len(payload) != publicLen+nonceLen {
		return false
	}
	payload = slices.Clone(payload)
	p.public, p.nonce = payload[:publicLen], payload[publicLen:]
	return true
}

// material is all that follows from the shared x coordinate z (recalled).
type material struct{ mk, ke, ki, iv [xcbc.Size]byte }

func derive(z []byte, a, b *party) *material {
	s := [xcbc.Size]byte(slices.Concat(a.nonce[:saltLen], b.nonce[:saltLen]))
	seed := prf(&s, z) // secondary
	defer clear(seed[:])
	context := slices.Concat(s[:], a.id[:], b.id[:])
	m := new(material)
	m.mk = prf(&seed, context, []byte{1})                   // secondary; also the SSE's secret
	m.ke = prf(&seed, m.mk[:], context, []byte{2})          // recalled
	m.ki = prf(&seed, m.ke[:], context, []byte{3})          // recalled
	m.iv = prf(&m.mk, m.ki[:], a.nonce, b.nonce, []byte{4}) // secondary; the 4 recalled
	return m
}

// verification is the payload of VFY_REQ or VFY_RES (secondary).
func (m *material) verification(t nfcsec.Type, a, b *party) []byte {
	label := byte(3)
	if t == nfcsec.TypeVfyRes {
		label, a, b = 2, b, a
	}
	mac := prf(&m.mk, []byte{label}, a.id[:], b.id[:], a.public, b.public)
	return mac[:macLen]
}

// An ENC's payload is header, ciphertext, and the MAC of both (secondary).
const headerLen = snLen + lengthLen

func appendHeader(b []byte, sn, length int) []byte {
	return appendNumber(appendNumber(b, sn, snLen), length, lengthLen)
}

func parseHeader(b []byte) (sn, length int) { return number(b[:snLen]), number(b[snLen:headerLen]) }

// blocksUsed is how far an ENC advances the CTR counter, which starts at the IV
// and serves both directions (ours).
func blocksUsed(length int) int { return (length + xcbc.Size - 1) / xcbc.Size }
