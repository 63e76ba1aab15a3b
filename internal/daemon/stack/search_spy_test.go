package stack_test

import (
	"bytes"
	"crypto/subtle"
	"encoding/hex"
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

const withoutPairKey = "under a key without the pair key in it"

// A spySuite shows the world all that one device seals. With the trial's liar, it also changes that.
type spySuite struct {
	nfcsec.Suite
	side *side
}

// A spy follows one side of one SCH, as someone would who had broken X25519 and stolen the pair keys.
type spy struct {
	notes  nfcsec.Notes
	side   *side
	sender bool

	peer         string
	binding      []byte
	ours, theirs *testrig.Greeting
	keyBytes     [2][]byte           // of the KEY frames, ours and theirs
	keys         testrig.ChannelKeys // nil while our packets are not sealed
	sealed       uint64
}

type spyHandshake struct {
	nfcsec.Handshake
	*spy
}

type spyKeys struct {
	nfcsec.Keys
	*spy
}

func (s spySuite) Start(p nfcsec.Params) (nfcsec.Handshake, error) {
	y := &spy{notes: p.Notes, side: s.side, sender: p.Role == nfcsec.Sender}
	if s.side.world.trial.version1 {
		p.Notes = nil
	} else if p.Notes != nil {
		p.Notes = y
	}
	h, err := s.Suite.Start(p)
	return spyHandshake{h, y}, err
}

func (y *spy) Note(r nfcsec.NoteRequest) []byte {
	received := bytes.Clone(r.Received) // Its packet is opened in place.
	note := y.notes.Note(r)
	if note == nil {
		return nil
	}
	defer y.side.world.lock()()
	y.peer, y.binding, y.ours = hex.EncodeToString(r.PeerKey), r.Binding, new(testrig.ParseGreeting(note))
	if !y.sender {
		y.theirs = new(testrig.ParseGreeting(received))
	}
	y.findStoredKey()
	if packet := y.ours.Fields[testrig.FieldPacket]; packet != nil {
		y.checkPacket(packet)
	}
	if lie := y.side.lie.greeting; lie != nil {
		told := testrig.ParseGreeting(note)
		lie(told)
		return told.Encode()
	}
	return note
}

func (y spyHandshake) Keys() nfcsec.Keys {
	keys := y.Handshake.Keys()
	defer y.side.world.lock()()
	if info := keys.Info(); y.ours == nil || len(info.Note) == 0 {
		y.peer, y.binding, y.ours, y.theirs, y.keys, y.sealed = hex.EncodeToString(info.PeerKey), info.Binding, nil, nil, nil, 0
	} else if y.sender {
		y.hearGreeting(info.Note)
	}
	return spyKeys{keys, y.spy}
}

func (y *spy) hearGreeting(b []byte) {
	y.theirs = new(testrig.ParseGreeting(b))
	if y.findStoredKey(); y.theirs.Fields[testrig.FieldPacket] != nil {
		y.hearPacket(y.theirs.Fields[testrig.FieldPacket])
	}
}

// findKeys returns the keys that match, of all the pair keys that the devices have had.
func (y *spy) findKeys(match func(testrig.ChannelKeys) bool) testrig.ChannelKeys {
	w := y.side.world
	if key := y.side.PairKeys.Use(y.peer); key != nil {
		w.pairKeys[*key] = true
	}
	for key := range w.pairKeys {
		if keys := testrig.NewChannelKeys(key[:], y.binding); match(keys) {
			return keys
		}
	}
	return nil
}

func (y *spy) findStoredKey() {
	y.keys = y.findKeys(func(k testrig.ChannelKeys) bool {
		return y.ours != nil && k.Names(*y.ours, y.sender) && (y.theirs == nil || k.Names(*y.theirs, !y.sender))
	})
	if y.keys == nil {
		y.sealed = 0
	}
}

// followExchange takes the KEY frames of one side, and the new key once they have ended.
func (y *spy) followExchange(frames []testrig.Frame, theirs int) {
	const answerLen = 1088 + 16
	for _, f := range frames {
		if f.Type == testrig.FrameKey {
			y.keyBytes[theirs] = append(y.keyBytes[theirs], f.Body...)
		}
	}
	if answer := y.keyBytes[map[bool]int{false: 1}[y.sender]]; len(answer) == answerLen {
		y.keys = y.findKeys(func(k testrig.ChannelKeys) bool { return bytes.HasSuffix(answer, k.Confirmation()) })
	}
}

func (y *spy) exchanged() bool { return len(y.keyBytes[0]) >= 1088+16 && len(y.keyBytes[1]) >= 1088+16 }

func (y *spy) hearPacket(packet []byte) {
	if y.keys == nil && !y.exchanged() && !y.side.world.trial.lies() {
		y.followExchange(testrig.ParseFrames(packet), 1)
	}
}

// checkPacket looks at one with frames that this side sends.
func (y *spy) checkPacket(packet []byte) {
	s, w := y.side, y.side.world
	if y.keys == nil && y.exchanged() {
		y.followExchange(nil, 0)
	}
	switch {
	case w.trial.lies(): // The two sides need not agree on which packets are sealed.
		if bytes.Contains(packet, []byte("private")) || bytes.Contains(packet, request[:16]) || bytes.Contains(packet, reply) {
			w.faults = append(w.faults, s.name+" sent a program's bytes "+withoutPairKey)
		}
	case y.keys != nil:
		y.sealed++
		y.checkRecipient(testrig.ParseFrames(y.keys.Open(packet, y.sender, y.sealed-1)))
	case y.exchanged() || y.sender && y.theirs == nil:
		if !w.a.wasPaired && !w.b.wasPaired && !w.a.unpaired && !w.b.unpaired { // An unpairing can take a key before it is seen.
			w.faults = append(w.faults, s.name+" sent a packet "+withoutPairKey)
		}
	default:
		frames := testrig.ParseFrames(packet)
		y.followExchange(frames, 0)
		y.checkRecipient(frames)
		y.checkUnsealed(frames)
	}
}

// checkUnsealed finds frames that should have waited for a pair key.
func (y *spy) checkUnsealed(frames []testrig.Frame) {
	s, w := y.side, y.side.world
	if w.trial.version1 || s.other == nil || y.peer != s.other.ID || s.unpaired && s.other.unpaired {
		return
	}
	for _, f := range frames {
		ofPairing := w.trial.script.startsUnpaired && string(f.Body) != "private" && !isProgramsData(f)
		if f.Type != testrig.FramePing && f.Type != testrig.FrameKey && !ofPairing {
			w.faults = append(w.faults, fmt.Sprintf("%s sent %+v %s", s.name, f, withoutPairKey))
		}
	}
}

func isProgramsData(f testrig.Frame) bool {
	return f.Type == testrig.FrameData && len(f.Body) >= 8 && (bytes.Contains(request, f.Body) || bytes.Contains(reply, f.Body))
}

func (k spyKeys) Open(payload []byte) ([]byte, error) {
	packet, err := k.Keys.Open(payload)
	defer k.side.world.lock()()
	switch {
	case len(packet) < 2:
	case k.theirs == nil:
		k.hearGreeting(packet)
	default:
		k.hearPacket(packet)
	}
	return packet, err
}

func (k spyKeys) Seal(dst, packet []byte) ([]byte, error) {
	w := k.side.world
	defer w.lock()()
	switch {
	case len(packet) < 2:
	case k.ours == nil:
		if w.trial.version1 {
			packet[0] = 1
		}
		k.ours = new(testrig.ParseGreeting(packet))
		if k.findStoredKey(); w.trial.version1 {
			k.keys, k.ours.Fields = nil, nil
		}
	default:
		if k.checkPacket(packet); k.side.lie.packet != nil {
			packet = k.side.lie.packet(packet)
		}
	}
	pdu, err := k.Keys.Seal(dst, packet)
	if err == nil {
		k.checkKeyStream(pdu[len(dst):], packet)
	}
	return pdu, err
}

// checkKeyStream looks for a repeated counter under one key and, in case two channels
// have the same key, for a repeated piece of key stream.
func (k spyKeys) checkKeyStream(payload, packet []byte) {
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
func (y *spy) checkRecipient(frames []testrig.Frame) {
	s, peer := y.side, y.peer
	if peer == "" || s.other == nil || peer == s.other.ID && !s.unpaired {
		return
	}
	for _, f := range frames {
		isData := f.Type == testrig.FrameData || f.Type == testrig.FrameFin
		if s.world.trial.script.inFleet && peer == s.other.ID { // Certificates and revocations go to a revoked peer too.
			isData = isProgramsData(f)
		}
		if isData || f.Type == testrig.FrameOpen && string(f.Body) != "/" && (peer != s.other.ID || !bytes.HasPrefix(f.Body, []byte("fleet/"))) {
			s.world.faults = append(s.world.faults, fmt.Sprintf("%s sent %+v to a device that it must not", s.name, f))
		}
	}
}
