package stack_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// pairKeys is what a and b have of their pair key when a script starts.
type pairKeys uint8

const (
	onBoth pairKeys = iota
	neverMet
	tooOld
	lostOnA
	lostOnB
)

var firstKey = hybrid.Key{1}

func (w *world) givePairKeys() {
	start := w.trial.script.pairKeys
	for s, has := range map[*side]bool{w.a: start != neverMet && start != lostOnA, w.b: start != neverMet && start != lostOnB} {
		if has && w.trial.suite == "noise" {
			s.PairKeys.Put(s.other.ID, firstKey, !w.trial.script.inFleet)
			s.Configure(s.Settings) // That stores it.
		}
	}
	if start == tooOld {
		time.Sleep(31 * 24 * time.Hour)
	}
}

func withPairKeys(start pairKeys) script {
	return script{a: connectEarly(request, readAll), b: accept(readAll, write(reply), closeWrite), check: checkStreams, needsIdentity: true, pairKeys: start}
}

// afterPairing pairs, and then acts. If the pairing's link is lost, the peer's part of it can end
// seconds later, once that session has had a turn on another link. The peer's program does not
// listen until then, so a request that is refused in that time is tried again.
func afterPairing(act action) action {
	return func(s *side) error {
		err := pair(s)
		s.locked(func() { s.pairingEnded = time.Now() })
		if err != nil {
			return err
		}
		for {
			began := time.Now()
			if err := act(s); err == nil || fault.From(err).Code != fault.UnknownService || !s.other.wasPairingAt(began.Add(nameWait)) {
				return err
			}
		}
	}
}

// nameWait is how long an incoming channel waits for a program to take its name.
const nameWait = time.Second

func (s *side) wasPairingAt(moment time.Time) bool {
	defer s.world.lock()()
	return s.pairingEnded.IsZero() || !s.pairingEnded.Before(moment)
}

// The pairing's last frames are lost with their link, and the other link has a session of its own.
func TestSearchOfHandOversAfterPairing(t *testing.T) {
	trial{script: scripts["request after pairing"], suite: "noise"}.searchAfter(t, step{1, briefTouchFromB}, handOver)
}

// TestSearchOfKeyExchanges is run by a test in package integration on builds without the rules for
// pair keys, and so shows every fault that it finds.
func TestSearchOfKeyExchanges(t *testing.T) {
	for _, name := range []string{"first exchange", "renewal", "key lost on the initiator", "key lost on the target", "request after pairing"} {
		if faults, _ := (trial{script: scripts[name], suite: "noise"}).run(t); len(faults) > 0 {
			t.Errorf("%s:\n%s", name, strings.Join(faults, "\n"))
		}
	}
}

// A lie is how a peer that holds its own keys changes what it sends. Nobody in the middle can.
type lie struct {
	greeting func(testrig.Greeting)
	packet   func([]byte) []byte
}

func strip(field byte) lie {
	return lie{greeting: func(g testrig.Greeting) { delete(g.Fields, field) }}
}

func change(field byte, to func([]byte) []byte) lie {
	return lie{greeting: func(g testrig.Greeting) {
		if value := g.Fields[field]; len(value) > 0 {
			g.Fields[field] = to(value)
		}
	}}
}

func flipped(b []byte) []byte { return append(bytes.Clone(b[:len(b)-1]), b[len(b)-1]^1) }
func halved(b []byte) []byte  { return b[:len(b)/2] }

// changeKeyFrames changes each packet that starts with a piece of the key exchange.
func changeKeyFrames(to func([]byte) []byte) lie {
	return lie{packet: func(packet []byte) []byte {
		if len(packet) > 3 && packet[1] == testrig.FrameKey && packet[2] == 0 {
			return to(packet)
		}
		return packet
	}}
}

// recordTap returns what one side sends in a tap of two other devices with the same pair key.
func recordTap(t *testing.T, start pairKeys, ofA bool) (g testrig.Greeting, keyPackets [][]byte) {
	record := changeKeyFrames(func(packet []byte) []byte { keyPackets = append(keyPackets, bytes.Clone(packet)); return packet })
	record.greeting = func(sent testrig.Greeting) { g = sent }
	lying(start, ofA, record).run(t)
	return g, keyPackets
}

func lying(start pairKeys, ofA bool, l lie) trial {
	tr := trial{script: withPairKeys(start), suite: "noise", lieOfB: l}
	tr.script.a = connectEarly(reply, readAll)
	if tr.script.neverSucceeds = true; ofA {
		tr.lieOfA, tr.lieOfB = l, lie{}
	}
	return tr
}

func TestAPeerThatLiesGetsNoLessSecurity(t *testing.T) {
	for _, ofA := range []bool{true, false} {
		earlier, _ := recordTap(t, onBoth, ofA)
		_, earlierKeys := recordTap(t, neverMet, ofA)
		replayed := func(field byte) lie { return change(field, func([]byte) []byte { return earlier.Fields[field] }) }
		var next int
		// If the Sender's name is wrong, the Recipient runs the exchange. If the Recipient's is, it has sealed too early.
		for name, c := range map[string]struct {
			start     pairKeys
			lie       lie
			exchanges bool
		}{
			"no name":            {onBoth, strip(testrig.FieldKey), ofA},
			"an altered name":    {onBoth, change(testrig.FieldKey, flipped), ofA},
			"half a name":        {onBoth, change(testrig.FieldKey, halved), ofA},
			"a replayed name":    {onBoth, replayed(testrig.FieldKey), ofA},
			"no packet":          {onBoth, strip(testrig.FieldPacket), ofA},
			"an altered packet":  {onBoth, change(testrig.FieldPacket, flipped), ofA},
			"a replayed packet":  {onBoth, replayed(testrig.FieldPacket), ofA},
			"no wish for a key":  {neverMet, strip(testrig.FieldKey), true},
			"a name with no key": {neverMet, lie{greeting: func(g testrig.Greeting) { g.Fields[testrig.FieldKey] = earlier.Fields[testrig.FieldKey] }}, true},
			"false unheard ones": {neverMet, lie{greeting: func(g testrig.Greeting) { g.Fields[testrig.FieldUnheard] = []byte("abcdefg") }}, true},
			"no KEY":             {neverMet, changeKeyFrames(func(p []byte) []byte { return []byte{p[0], testrig.FramePing, 0} }), false},
			"an altered KEY":     {neverMet, changeKeyFrames(flipped), false},
			"half of each KEY":   {neverMet, changeKeyFrames(halved), false},
			"a replayed KEY": {neverMet, changeKeyFrames(func(p []byte) []byte {
				next++
				return append(p[:1], earlierKeys[(next-1)%len(earlierKeys)][1:]...)
			}), false},
			"an OPEN in place of KEY": {neverMet, changeKeyFrames(func(p []byte) []byte { return append(p[:1], "\x01\x01private"...) }), false},
		} {
			t.Run(fmt.Sprintf("%s from the %s", name, map[bool]string{true: "initiator", false: "target"}[ofA]), func(t *testing.T) {
				tr := lying(c.start, ofA, c.lie)
				tr.script.check = func(w *world) []string {
					honest := map[bool]*side{true: w.b, false: w.a}[ofA]
					key := honest.PairKeys.Use(honest.other.ID)
					if exchanged := honest.err == nil && key != nil && *key != firstKey; exchanged != c.exchanges || !exchanged && honest.err == nil {
						t.Errorf("the other side has a new key: %v; its result was %v", exchanged, honest.err)
					}
					if honest.socket != nil && !honest.postQuantum {
						t.Error("the other side got a channel that is not post-quantum")
					}
					return checkStreams(w)
				}
				if faults, _ := tr.run(t); len(faults) > 0 {
					t.Error(strings.Join(faults, "\n"))
				}
			})
		}
	}
}
