package stack_test

import (
	"bytes"
	"crypto/subtle"
	"encoding/hex"
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// A spySuite shows the world all that one device seals.
type spySuite struct {
	nfcsec.Suite
	side *side
}

type spyHandshake struct {
	nfcsec.Handshake
	side *side
}

type spyKeys struct {
	nfcsec.Keys
	side    *side
	greeted bool
}

func (s spySuite) Start(p nfcsec.Params) (nfcsec.Handshake, error) {
	if s.side.world.trial.version1 {
		p.Notes = nil
	}
	h, err := s.Suite.Start(p)
	return spyHandshake{h, s.side}, err
}

func (h spyHandshake) Keys() nfcsec.Keys {
	keys := h.Handshake.Keys()
	return &spyKeys{Keys: keys, side: h.side, greeted: len(keys.Info().Note) > 0}
}

func (k *spyKeys) Seal(dst, packet []byte) ([]byte, error) {
	w := k.side.world
	isGreeting := !k.greeted && len(packet) > 0
	if isGreeting && w.trial.version1 {
		packet[0] = 1
	}
	k.greeted = k.greeted || isGreeting
	pdu, err := k.Keys.Seal(dst, packet)
	if err != nil {
		return nil, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	k.checkKeyStream(pdu[len(dst):], packet)
	if !isGreeting && len(packet) > 0 {
		k.checkRecipient(packet)
	}
	return pdu, nil
}

// checkKeyStream looks for a repeated counter under one key and, in case two channels
// have the same key, for a repeated piece of key stream.
func (k *spyKeys) checkKeyStream(payload, packet []byte) {
	const block, sample = 16, 8
	info, w := k.Info(), k.side.world
	counter, ciphertext := fmt.Sprintf("%x %s %x", info.Binding, k.side.name, payload[:1]), payload[1:]
	if info.LockStep { // Both directions share the key and the counter.
		counter, ciphertext = fmt.Sprintf("%x %x", info.Binding, payload[:3]), payload[6:]
	}
	uses := []string{counter}
	stream := make([]byte, len(packet))
	subtle.XORBytes(stream, packet, ciphertext)
	for at := 0; at+sample <= len(stream); at += block {
		uses = append(uses, hex.EncodeToString(stream[at:at+sample]))
	}
	for _, use := range uses {
		if w.keyUses[use] {
			w.faults = append(w.faults, "a key and counter were used twice: "+use)
		}
		w.keyUses[use] = true
	}
}

// checkRecipient finds a program's bytes, or its service name, on their way to a
// device that was unpaired or was never meant.
func (k *spyKeys) checkRecipient(packet []byte) {
	s, peer := k.side, hex.EncodeToString(k.Info().PeerKey)
	if peer == "" || s.other == nil || peer == s.other.ID && !s.unpaired {
		return
	}
	for _, f := range testrig.ParseFrames(packet) {
		isProgramsData := f.Type == testrig.FrameData || f.Type == testrig.FrameFin
		if s.world.trial.script.inFleet && peer == s.other.ID { // Certificates and revocations go to a revoked peer too.
			isProgramsData = f.Type == testrig.FrameData && len(f.Body) >= 8 && (bytes.Contains(request, f.Body) || bytes.Contains(reply, f.Body))
		}
		if isProgramsData || f.Type == testrig.FrameOpen && string(f.Body) != "/" && (peer != s.other.ID || !bytes.HasPrefix(f.Body, []byte("fleet/"))) {
			s.world.faults = append(s.world.faults, fmt.Sprintf("%s sent %+v to a device that it must not", s.name, f))
		}
	}
}
