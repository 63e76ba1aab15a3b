package session

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
)

// Once a session needs a pair key, it sends only KEY and PING until its SCH has one. After that, the
// frames of every packet are sealed under it. Package hybrid has the cryptography.

// exchangeTimeout is how long an exchange may take on a link that stays up.
const exchangeTimeout = 30 * time.Second

var errSlowExchange = violation(fmt.Sprintf("it has not finished the key exchange within %v", exchangeTimeout))

// keying is a conn's state about the pair key. The session's lock guards it, once there is a session.
type keying struct {
	hybrid    hybrid.Channel
	possible  bool      // the peer has an ID, and is not too old
	agreed    bool      // the peer knows that there is to be a key, and so may send nothing else without it
	mustAsk   bool      // this side is the Sender, and has yet to say that it wants one
	startedAt time.Time // of the exchange, if there is one
}

// awaitsKey reports whether the programs' frames must wait.
func (c *conn) awaitsKey() bool { return c.hybrid.Started() && !c.hybrid.Ready() }

// proposeKey puts this side's wish in the greeting.
func (c *conn) proposeKey() {
	keyring, id := c.manager.observer, peerOf(c.sch).ID
	c.hybrid.Wipe()
	c.hybrid.Transcript = hybrid.Transcript{Sender: c.sch.Sender, Binding: c.sch.Binding}
	c.hybrid.Keep = func(key hybrid.Key) { keyring.KeepPairKey(id, key) }
	if id == "" {
		return
	}
	key, wanted := keyring.PairKey(id)
	if c.greeting.wantsKey = wanted || key != nil; key != nil {
		c.hybrid.Use(*key)
	}
}

// agreeOnKey takes the stored key if both greetings name it. Otherwise it starts an exchange if either wants one.
func (c *conn) agreeOnKey(now time.Time, theirs greeting) error {
	c.possible = c.sch.PeerKey != nil && featuresOf(theirs.version).PairKeys
	c.agreed = c.possible && (c.greeting.wantsKey || theirs.wantsKey)
	own, _ := hex.DecodeString(c.manager.observer.OwnID()) // It is well formed.
	senders, recipients := slices.Concat(own, c.greeting.nonce), slices.Concat(c.sch.PeerKey, theirs.nonce)
	if !c.sch.Sender {
		senders, recipients = recipients, senders
	}
	c.hybrid.Context = slices.Concat(senders, recipients)
	if c.hybrid.Recognise(theirs.keyName, theirs.packet) || !c.agreed {
		return nil
	}
	return c.startExchange(now)
}

func (c *conn) startExchange(now time.Time) error {
	if !c.hybrid.Started() {
		c.startedAt, c.mustAsk = now, c.sch.Sender && !c.agreed
	}
	return c.hybrid.Start()
}

// followNeed starts an exchange if the session has come to need a key.
func (c *conn) followNeed(now time.Time) error {
	switch {
	case c.awaitsKey() && now.Sub(c.startedAt) >= exchangeTimeout:
		return errSlowExchange
	case c.session.needsKey && c.possible:
		return c.startExchange(now)
	}
	return nil
}

// packKey returns the next KEY frame, if there is one, for a packet whose frames may fill size bytes.
func (c *conn) packKey(size int) []frame {
	key := frame{typ: frameKey}
	if c.hybrid.Sending() {
		key.body = c.hybrid.Take(size - key.size())
	} else if !c.mustAsk {
		return nil
	}
	c.mustAsk = false
	return []frame{key}
}

// receiveUnsealed handles a frame of a packet that is not sealed, and reports whether it is for the session.
func (c *conn) receiveUnsealed(now time.Time, f frame, e *events) (forSession bool, _ error) {
	switch {
	case f.typ == framePing, f.typ != frameKey && !c.agreed:
		return true, nil
	case f.typ != frameKey || !c.possible:
		return false, violation("it has sent a frame without the pair key")
	}
	s := c.session
	e.upgraded = e.upgraded || !s.peer.PostQuantum
	c.agreed, c.mustAsk, s.needsKey, s.peer.PostQuantum = true, false, true, true
	if err := cmp.Or(c.startExchange(now), c.hybrid.Receive(f.body)); err != nil {
		return false, violation(err.Error())
	}
	return false, nil
}

func (s *Session) lacksKey() bool {
	defer s.lock()()
	return s.needsKey && !s.hybrid.Ready()
}

// NeedPairKey makes sure that no frame of a program's is sent without a pair key from now on, if the
// peer can have one.
func (s *Session) NeedPairKey() {
	defer s.lock()()
	if !s.needsKey && s.peer.CanHavePairKey() {
		s.needsKey = true
		s.outbox.signal()
	}
}

// WithPairKey returns an SSE's secret as programs get it, and destroys the given one. If the session
// needs a pair key, the secret depends on it, and there is none while the key is missing.
func (s *Session) WithPairKey(sse secure.Secret) (mixed secure.Secret) {
	defer s.lock()()
	if !s.needsKey || sse.Value == nil {
		return sse
	}
	defer clear(sse.Value)
	if s.hybrid != nil && s.hybrid.Ready() {
		mixed.Value, mixed.Binding = s.hybrid.Mix(sse.Value, sse.Binding)
	}
	return mixed
}

// PostQuantum reports whether all of the stream, its name included, crosses under a pair key.
func (st *Stream) PostQuantum() bool {
	now := st.carrier.Peer().PostQuantum
	defer st.lock()()
	return now && st.sealed
}
