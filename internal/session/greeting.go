package session

import (
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/secure"
)

const (
	// A greeting repeats this much of the channel binding. nfc-sec-01 does not
	// authenticate all of its nonces, so only this shows that both sides decrypt alike.
	checkLen = 8

	nonceLen  = 16
	proofLen  = 16
	offerLen  = proofLen + 2
	maxOffers = 4
	headLen   = 1 + checkLen + nonceLen + 1 // all that comes before the offers
)

var (
	errNoGreeting  = fault.From(violation("its first packet is no greeting")).Advise("use --plain on both sides or on neither")
	errGreetingCut = violation("its greeting is cut short")
)

// A greeting is each side's first packet in an SCH.
type greeting struct {
	version byte
	nonce   []byte
	offers  []offer
	summary []byte // see Observer.Summary
	// With wantsKey, the SCH is to have a pair key. keyName is empty if this side has none.
	wantsKey bool
	keyName  []byte
	unheard  []secure.Name // handshakes that ended before this side, their Recipient, had a greeting
	packet   []byte        // the first, if it travels in the handshake
}

// After its offers, a greeting has fields, each with a type and a length.
const (
	fieldEnd     = 0 // what follows is padding
	fieldSummary = 1
	fieldKey     = 2
	fieldUnheard = 3
	fieldPacket  = 4 // it has no length, and is the last
)

// An offer identifies a session to a peer that has its token. To anyone else it
// looks random.
type offer [offerLen]byte

// A position is what an offer says of its sender's side of the session.
type position struct {
	received uint8 // packets, modulo 256
	state    state
}

type state uint8

const (
	onAnotherLink state = iota
	resumable           // it waits, and no other SCH has been told so
	unavailable         // it cannot come to this SCH, which is to pass over it
)

func random(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

func (g greeting) encode(binding []byte) []byte {
	b := slices.Concat([]byte{g.version}, binding[:checkLen], g.nonce, []byte{byte(len(g.offers))})
	for _, o := range g.offers {
		b = append(b, o[:]...)
	}
	if len(g.summary) > 0 {
		b = append(append(b, fieldSummary, byte(len(g.summary))), g.summary...)
	}
	if g.wantsKey {
		b = append(append(b, fieldKey, byte(len(g.keyName))), g.keyName...)
	}
	if len(g.unheard) > 0 {
		b = append(b, fieldUnheard, byte(len(g.unheard)*len(secure.Name{})))
		for _, name := range g.unheard {
			b = append(b, name[:]...)
		}
	}
	if len(g.packet) > 0 {
		b = append(append(b, fieldPacket), g.packet...)
	}
	return b
}

// parseGreeting ignores the fields that a later version has added.
func parseGreeting(packet, binding []byte) (g greeting, err error) {
	checked := len(packet) > checkLen && bytes.HasPrefix(packet[1:], binding[:checkLen])
	err = checkGreetingsForm(packet)
	switch {
	case !checked && err != nil:
		return g, errNoGreeting
	case !checked:
		return g, violation("the check in its greeting does not match the channel binding")
	case err != nil:
		return g, err
	}
	count, rest := int(packet[headLen-1]), packet[headLen:]
	g.version, g.nonce = packet[0], packet[1+checkLen:][:nonceLen]
	for o := range slices.Chunk(rest[:count*offerLen], offerLen) {
		g.offers = append(g.offers, offer(o))
	}
	if featuresOf(g.version).Fleets {
		err = g.parseFields(rest[count*offerLen:])
	}
	return g, err
}

// checkGreetingsForm looks at a greeting up to the end of its offers, apart from the check.
func checkGreetingsForm(packet []byte) error {
	if len(packet) < headLen {
		return errGreetingCut
	}
	switch count := int(packet[headLen-1]); {
	case !speaks(packet[0]):
		return violation(fmt.Sprintf("its greeting has version %d", packet[0]))
	case count > maxOffers:
		return violation(fmt.Sprintf("its greeting has %d offers, and the most is %d", count, maxOffers))
	case len(packet) < headLen+count*offerLen:
		return errGreetingCut
	}
	return nil
}

func (g *greeting) parseFields(b []byte) error {
	for ; len(b) > 0 && b[0] != fieldEnd; b = b[2+int(b[1]):] {
		if b[0] == fieldPacket {
			g.packet = b[1:]
			return nil
		}
		if len(b) < 2 || len(b) < 2+int(b[1]) {
			return errGreetingCut
		}
		switch value := b[2:][:b[1]]; b[0] {
		case fieldSummary:
			g.summary = value
		case fieldKey:
			g.wantsKey, g.keyName = true, value
		case fieldUnheard:
			for g.unheard = nil; len(value) >= len(secure.Name{}); value = value[len(secure.Name{}):] {
				g.unheard = append(g.unheard, secure.Name(value))
			}
		}
	}
	return nil
}

// A token is the secret by which the two ends of a session recognise each other.
type token [sha256.Size]byte

// MAC is the protocol's keyed hash. The label keeps its uses apart.
func MAC(key []byte, label string, parts ...[]byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(slices.Concat([]byte("nfcsecd/1 "+label), slices.Concat(parts...)))
	return mac.Sum(nil)
}

// newToken returns the token of the session that c begins.
func (c *conn) newToken(theirs greeting) token {
	senders, recipients := c.greeting.nonce, theirs.nonce
	if !c.sch.Sender {
		senders, recipients = recipients, senders
	}
	if c.greetedEarly { // The Sender must know the token even if the answer is lost.
		recipients = nil
	}
	return token(MAC(slices.Concat(senders, recipients), "token", c.sch.Binding))
}

func bit(b bool) byte {
	if b {
		return 1
	}
	return 0
}

// offer returns the offer that one side of the session makes in the SCH with this
// binding. It is not valid in any other SCH, nor when sent back by the other side.
func (t *token) offer(binding []byte, opener, sender bool, p position) offer {
	o := offer(MAC(t[:], "resume", []byte{bit(opener), bit(sender)}, binding))
	o[proofLen] ^= p.received
	o[proofLen+1] ^= byte(p.state)
	return o
}

// find looks among offers for that of the given side, and returns its position and its
// index, or -1.
func (t *token) find(offers []offer, binding []byte, opener, sender bool) (position, int) {
	blank := t.offer(binding, opener, sender, position{})
	for i, o := range offers {
		if hmac.Equal(o[:proofLen], blank[:proofLen]) {
			return position{o[proofLen] ^ blank[proofLen], state(o[proofLen+1] ^ blank[proofLen+1])}, i
		}
	}
	return position{}, -1
}
