// Package hybrid adds ML-KEM-768 to a channel that X25519 protects. Two devices run it once, and
// keep a pair key. Each channel then encrypts its packets a second time, under keys from that one:
//
//	Sender                                        Recipient
//	Name    ───── the name of its pair key ────▶  Recognise
//	Recognise ◀── the name of its pair key ─────  Name
//
// If each recognises the other's, the channel is ready. Otherwise they exchange a new key:
//
//	Start   ─── nothing, unless it asks first ─▶  Start
//	Receive ◀──────── encapsulation key ────────  Take
//	Take    ─── ciphertext and confirmation ───▶  Receive
//
// The channel must authenticate and order all of this. The package does no I/O.
package hybrid

import (
	"crypto/hmac"
	"crypto/mlkem"
	"errors"
	"slices"
)

const (
	// NameLen is the length of a pair key's name in one channel.
	NameLen = 8

	confirmationLen = 16
	answerLen       = mlkem.CiphertextSize768 + confirmationLen
)

var (
	errOutOfTurn   = errors.New("its part of the key exchange is too long, or out of turn")
	errBadKey      = errors.New("its ML-KEM key is malformed")
	errUnconfirmed = errors.New("it has not arrived at the same pair key")
)

// A Key is the secret that two devices keep between taps.
type Key [32]byte

// A Transcript is what is known of a channel before any exchange.
type Transcript struct {
	Sender  bool   // this side invoked the channel
	Binding []byte // names the channel
	// Context goes into a new pair key. It has the two IDs, and a secret of the channel.
	Context []byte
}

type phase uint8

const (
	idle      phase = iota
	sending         // this side's message has not all been taken
	receiving       // the peer's has not all come
	ready
)

// A Channel is one side's state in one channel. It is not safe for concurrent use.
type Channel struct {
	Transcript
	// Keep is given a new pair key.
	Keep func(Key)

	phase   phase
	private *mlkem.DecapsulationKey768 // the Recipient's, during an exchange
	out, in []byte
	keys    *keys // from the proposed pair key, or from a new one
}

// Use proposes a stored key.
func (c *Channel) Use(k Key) { c.keys = derive(k, c.Transcript) }

// Name returns what shows the peer that this side has their key, or nil if it has none. It also
// vouches for a packet that is sent with it.
func (c *Channel) Name(packet []byte) []byte {
	if c.keys == nil {
		return nil
	}
	return c.keys.name(c.Sender, packet)
}

// Recognise takes the peer's Name, and makes the channel ready if that is of the proposed key.
// Otherwise the key is not used any more.
func (c *Channel) Recognise(name, packet []byte) bool {
	if c.keys != nil && hmac.Equal(name, c.keys.name(!c.Sender, packet)) {
		c.phase = ready
	} else {
		c.Wipe()
	}
	return c.Ready()
}

// Started reports whether the channel is ready, or will be after an exchange.
func (c *Channel) Started() bool { return c.phase != idle }

// Ready reports whether Seal, Open and Mix may be called.
func (c *Channel) Ready() bool { return c.phase == ready }

// Sending reports whether Take has something.
func (c *Channel) Sending() bool { return c.phase == sending }

// Mute reports whether this side has sent its message, and waits for the answer. The peer may be
// ready by now, and could not tell that a packet is not sealed. So none may be sent.
func (c *Channel) Mute() bool { return c.phase == receiving && !c.Sender }

// Start begins an exchange, unless the channel has started.
func (c *Channel) Start() (err error) {
	switch {
	case c.Started():
	case c.Sender:
		c.phase = receiving
	default:
		if c.private, err = mlkem.GenerateKey768(); err == nil {
			c.phase, c.out = sending, c.private.EncapsulationKey().Bytes()
		}
	}
	return err
}

// Take returns up to n more bytes of this side's message.
func (c *Channel) Take(n int) (piece []byte) {
	n = min(n, len(c.out))
	if piece, c.out = c.out[:n:n], c.out[n:]; len(c.out) == 0 {
		if c.phase = receiving; c.Sender {
			c.phase = ready
		}
	}
	return piece
}

// Receive takes a piece of the peer's message. An empty one only asks for an exchange.
func (c *Channel) Receive(piece []byte) error {
	if err := c.Start(); err != nil || len(piece) == 0 {
		return err
	}
	want, finish := answerLen, c.decapsulate
	if c.Sender {
		want, finish = mlkem.EncapsulationKeySize768, c.encapsulate
	}
	if c.phase != receiving || len(c.in)+len(piece) > want {
		return errOutOfTurn
	}
	if c.in = append(c.in, piece...); len(c.in) < want {
		return nil
	}
	return finish()
}

func (c *Channel) encapsulate() error {
	public, err := mlkem.NewEncapsulationKey768(c.in)
	if err != nil {
		return errBadKey
	}
	shared, ciphertext := public.Encapsulate()
	key := c.adopt(shared, c.in, ciphertext)
	c.phase, c.in, c.out = sending, nil, append(ciphertext, c.keys.confirmation...)
	c.Keep(key)
	return nil
}

// decapsulate needs the confirmation, since ML-KEM answers a wrong ciphertext with a wrong secret.
func (c *Channel) decapsulate() error {
	ciphertext, confirmation := c.in[:mlkem.CiphertextSize768], c.in[mlkem.CiphertextSize768:]
	shared, err := c.private.Decapsulate(ciphertext)
	if err != nil {
		return err
	}
	key := c.adopt(shared, c.private.EncapsulationKey().Bytes(), ciphertext)
	if !hmac.Equal(confirmation, c.keys.confirmation) {
		return errUnconfirmed
	}
	c.phase, c.private, c.in = ready, nil, nil
	c.Keep(key)
	return nil
}

func (c *Channel) adopt(shared, public, ciphertext []byte) Key {
	defer clear(shared)
	key := Key(expand(slices.Concat(shared, c.Context, public, ciphertext), c.Binding, "pair key", len(Key{})))
	c.Use(key)
	return key
}

// Wipe destroys the channel's keys.
func (c *Channel) Wipe() {
	if c.keys != nil {
		clear(c.keys.all)
	}
	*c = Channel{Transcript: c.Transcript, Keep: c.Keep}
}
