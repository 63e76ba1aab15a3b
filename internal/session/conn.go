package session

import (
	"bytes"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/carrier"
)

const (
	version = 1

	// A greeting repeats this much of the channel binding. nfc-sec-01 does not
	// authenticate all of its nonces, so only this shows that both sides decrypt alike.
	checkLen = 8
)

// The kernel drops what overflows its queues and reports nothing, so a sender
// paces itself by the peer's acknowledgements.
const (
	// maxInFlight counts the link's frames. It covers a round trip through both
	// kernels, and is also how far a bulk stream can delay a short message.
	maxInFlight = 8

	// A receiver acknowledges every ackEvery frames, and fewer after ackDelay,
	// in which time its application's answer can take the acknowledgement along.
	ackEvery = 2
	ackDelay = 40 * time.Millisecond

	// A killed daemon leaves its kernel holding the link, so a quiet peer is
	// asked for a sign of life after pingAfter.
	pingAfter = time.Second

	// A PDU of several frames has less overhead, but the frames that answer it
	// cannot carry data. It is used after quietPackets with no data from the peer.
	quietPackets = 8
)

// A conn is a session's use of one SCH. It is a carrier.Protocol.
type conn struct {
	manager *Manager
	secure  carrier.Secure
	session *Session // nil until the peer's greeting

	greeted bool
	heard   time.Time
	costs   []int     // of the packets in flight, in frames
	unacked int       // frames received and not acknowledged
	ackAt   time.Time // when to acknowledge them
	quiet   int       // packets sent since the peer last sent data
}

func newConn(m *Manager, secure carrier.Secure) *conn {
	return &conn{manager: m, secure: secure, heard: time.Now()}
}

func (c *conn) Wake() <-chan struct{} {
	if c.session == nil {
		return nil
	}
	return c.session.wake
}

func (c *conn) Full() bool { return false }

func (c *conn) Close(reason error) {
	if c.session != nil {
		c.session.end(reason)
	}
}

func (c *conn) Deadline() time.Time {
	switch {
	case c.unacked > 0:
		return c.ackAt
	case c.session != nil && len(c.costs) == 0:
		return c.heard.Add(pingAfter)
	}
	return c.heard.Add(carrier.Silence)
}

func (c *conn) Receive(now time.Time, packet []byte) error {
	c.heard = now
	switch {
	case len(packet) == 0:
		return nil
	case c.session == nil:
		return c.receiveGreeting(packet)
	}
	frames, err := parseFrames(packet[1:])
	if err != nil {
		return err
	}
	news, err := c.apply(packet[0], frames)
	c.session.tell(news)
	if len(frames) > 0 {
		c.planAck(now, len(packet), frames)
	}
	return err
}

// receiveGreeting starts the session. Both sides speak the lower of their two
// versions, and a later version may add to the greeting.
func (c *conn) receiveGreeting(packet []byte) error {
	if packet[0] < version || !bytes.HasPrefix(packet[1:], c.secure.Binding[:checkLen]) {
		return violation("its first packet is no greeting; use --plain on both sides or on neither")
	}
	c.manager.mu.Lock()
	c.session = c.manager.begin(c.secure)
	c.session.queue(frame{typ: frameLabel, body: []byte(c.manager.settings.Label)})
	c.manager.mu.Unlock()
	c.manager.host.Changed(c.session)
	return nil
}

func (c *conn) apply(ack uint8, frames []frame) (n news, err error) {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.acknowledge(ack); err != nil {
		return n, err
	}
	c.costs = c.costs[len(c.costs)-len(s.inFlight):]
	if len(frames) > 0 {
		s.received++
	}
	for _, f := range frames {
		if err := s.handle(f, &n); err != nil {
			return n, err
		}
	}
	return n, nil
}

func (c *conn) planAck(now time.Time, size int, frames []frame) {
	if c.unacked == 0 {
		c.ackAt = now.Add(ackDelay)
	}
	if c.unacked += c.cost(size); c.unacked >= ackEvery {
		c.ackAt = now
	}
	for _, f := range frames {
		switch f.typ {
		case frameData:
			c.quiet = 0
		case frameFin: // A program waits for this one, and the devices may part next.
			c.ackAt = now
		}
	}
}

// cost is how many of the link's frames a packet takes, as far as pacing cares.
func (c *conn) cost(size int) int {
	if size > c.secure.FrameData {
		return 2
	}
	return 1
}

func (c *conn) Next(now time.Time, flush bool) ([]byte, error) {
	switch {
	case !c.greeted:
		c.greeted = true
		return append([]byte{version}, c.secure.Binding[:checkLen]...), nil
	case now.Sub(c.heard) >= carrier.Silence:
		return nil, carrier.ErrSilent
	case c.session == nil:
		return nil, nil
	}
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	frames := c.pack(now)
	if len(frames) == 0 && (c.unacked == 0 || now.Before(c.ackAt) && !flush) {
		return nil, nil
	}
	c.unacked = 0
	packet := appendFrames([]byte{s.received}, frames)
	if len(frames) > 0 {
		s.inFlight = append(s.inFlight, frames)
		c.costs = append(c.costs, c.cost(len(packet)))
		c.quiet++
	}
	return packet, nil
}

func (c *conn) pack(now time.Time) []frame {
	inFlight := 0
	for _, cost := range c.costs {
		inFlight += cost
	}
	if inFlight >= maxInFlight {
		return nil
	}
	size := c.secure.FrameData
	if c.secure.LockStep || c.quiet >= quietPackets {
		size = c.secure.MaxData
	}
	frames := c.session.pack(size - 1)
	if len(frames) == 0 && inFlight == 0 && now.Sub(c.heard) >= pingAfter {
		return []frame{{typ: framePing}}
	}
	return frames
}
