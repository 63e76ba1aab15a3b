package session

import (
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
)

// exchangeTimeout is how long an exchange may take on a link that stays up.
const exchangeTimeout = 30 * time.Second

var errSlowExchange = violation(fmt.Sprintf("it has not finished the key exchange within %v", exchangeTimeout))

// A keyState says whether a session is to have a pair key, and which sides know that.
//
//	                 NeedPairKey               this side sends KEY
//	keyUnneeded ──────────────────▶ keyNeeded ─────────────────────▶ keyAsked
//	     │                              │                               │
//	     └──────────────────────────────┴───────────────────────────────┴──▶ keyAgreed
//	                 the peer sends KEY, or either greeting wants a key
//
// The greetings of each SCH set keyImpossible, keyUnneeded or keyAgreed. A session that needs a key
// makes its greeting want one, and so is never resumed without one.
//
// From keyNeeded on, this side sends only KEY and PING until the SCH has a key. In keyAgreed, the
// same is required of the peer. After that, every packet's frames are sealed under the key.
type keyState uint8

const (
	keyImpossible keyState = iota // the peer has no ID, is too old, or has not greeted
	keyUnneeded
	keyNeeded // only this side knows
	keyAsked  // the peer has been told, and its earlier frames may still be on their way
	keyAgreed // both sides know, so the session is PostQuantum
)

func (s keyState) needed() bool { return s >= keyNeeded }

// greetedKeyState returns the state that two greetings call for.
func greetedKeyState(sch secure.SCH, ours, theirs greeting) keyState {
	switch {
	case sch.PeerKey == nil || !featuresOf(theirs.version).PairKeys:
		return keyImpossible
	case ours.wantsKey || theirs.wantsKey:
		return keyAgreed
	}
	return keyUnneeded
}

// A pairKey runs a session's keyState. Package hybrid has the cryptography. The session's lock guards it.
type pairKey struct {
	state     keyState
	channel   *hybrid.Channel // of the latest SCH; nil before the first
	startedAt time.Time       // of the exchange, if there is one
}

// attach moves to the channel of a new SCH.
func (k *pairKey) attach(channel *hybrid.Channel, greeted keyState) {
	if greeted == keyUnneeded && k.state.needed() { // The need arose after this side had greeted.
		greeted = keyNeeded
	}
	*k = pairKey{state: greeted, channel: channel}
}

// awaited reports whether an exchange is under way, so that the programs' frames must wait.
func (k *pairKey) awaited() bool { return k.channel.Started() && !k.channel.Ready() }

// advance starts an exchange if a key is needed, and fails if the exchange takes too long.
func (k *pairKey) advance(now time.Time) error {
	switch {
	case k.awaited() && now.Sub(k.startedAt) >= exchangeTimeout:
		return errSlowExchange
	case k.state.needed() && !k.channel.Started():
		k.startedAt = now
		return k.channel.Start()
	}
	return nil
}

// pack returns the next KEY frame, if there is one, for a packet whose frames may fill size bytes.
// A Sender that needs a key has no part of the exchange to send yet, and asks with an empty KEY.
func (k *pairKey) pack(size int) []frame {
	key := frame{typ: frameKey}
	if k.channel.Sending() {
		key.body = k.channel.Take(size - key.size())
	} else if k.state != keyNeeded {
		return nil
	}
	k.state = max(k.state, keyAsked)
	return []frame{key}
}

// receive takes the body of a KEY frame.
func (k *pairKey) receive(piece []byte) error {
	if k.state == keyImpossible {
		return violation("it has sent KEY, but its suite or its version has no pair keys")
	}
	k.state = keyAgreed
	if !k.channel.Started() {
		k.startedAt = time.Now()
	}
	err := k.channel.Receive(piece)
	if err != nil {
		return violation(err.Error())
	}
	return nil
}

// proposeKey names this side's stored key in the greeting, or its wish for a key.
func (c *conn) proposeKey() {
	keyring, id := c.manager.observer, peerOf(c.sch).ID
	c.hybrid.Wipe()
	c.hybrid.Transcript = hybrid.Transcript{Sender: c.sch.Sender, Binding: c.sch.Binding}
	c.hybrid.Keep = func(key hybrid.Key) { keyring.KeepPairKey(id, key) }
	if id == "" {
		return
	}
	key, wanted := keyring.PairKey(id)
	c.greeting.wantsKey = wanted || key != nil
	if key != nil {
		c.hybrid.Use(*key)
	}
}

// recogniseKey takes the stored key if both greetings name it.
func (c *conn) recogniseKey(theirs greeting) {
	own, _ := hex.DecodeString(c.manager.observer.OwnID()) // The ID is well formed.
	senders, recipients := slices.Concat(own, c.greeting.nonce), slices.Concat(c.sch.PeerKey, theirs.nonce)
	if !c.sch.Sender {
		senders, recipients = recipients, senders
	}
	c.hybrid.Context = slices.Concat(senders, recipients)
	c.hybrid.Recognise(theirs.keyName, theirs.packet)
}

// NeedPairKey implements Carrier.
func (s *Session) NeedPairKey() {
	defer s.lock()()
	if s.key.state == keyUnneeded && s.peer.CanHavePairKey() {
		s.key.state = keyNeeded
		s.streams.outbox.signal()
	}
}

// WithPairKey implements Carrier.
func (s *Session) WithPairKey(sse secure.Secret) (mixed secure.Secret) {
	defer s.lock()()
	if !s.key.state.needed() || sse.Value == nil {
		return sse
	}
	defer clear(sse.Value)
	if s.key.channel != nil && s.key.channel.Ready() {
		mixed.Value, mixed.Binding = s.key.channel.Mix(sse.Value, sse.Binding)
	}
	return mixed
}
