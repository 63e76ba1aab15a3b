package nfcsec

import (
	"cmp"
	"errors"
	"sync"
)

// A Link carries whole PDUs, in order. ReadPDU and WritePDU may be called at the
// same time, but neither twice at once. Deadlines and cancellation are the
// link's business: once either call fails, the link counts as down.
type Link interface {
	ReadPDU() ([]byte, error)
	WritePDU(pdu []byte) error
}

// A Conn is one confirmed service on a link. One goroutine may call Receive
// while others call Send or Close.
type Conn struct {
	link    Link
	service Service
	info    Info
	secret  []byte

	// writeMu is taken before mu and held until the PDU is written, so that
	// PDUs leave in the order in which they were made.
	writeMu sync.Mutex

	mu     sync.Mutex
	entity *Entity
	err    error // why the service ended
}

// Initiate invokes a service as Sender with the first of c.Suites, and returns
// once it is confirmed.
func Initiate(l Link, s Service, c Config) (*Conn, error) {
	conn, err := newConn(l, s, c)
	if err != nil {
		return nil, err
	}
	if out := conn.request(func(e *Entity) Output { return e.Invoke(s, c.Suites[0].PID()) }); out.Err != nil {
		return nil, out.Err
	}
	return conn.establish()
}

// Respond waits for the peer to invoke service s, and returns once it is
// confirmed.
func Respond(l Link, s Service, c Config) (*Conn, error) {
	conn, err := newConn(l, s, c)
	if err != nil {
		return nil, err
	}
	return conn.establish()
}

func newConn(l Link, s Service, c Config) (*Conn, error) {
	if !s.valid() {
		return nil, ErrNotAllowed
	}
	e, err := NewEntity(c)
	if err != nil {
		return nil, err
	}
	return &Conn{link: l, service: s, entity: e}, nil
}

func (c *Conn) establish() (*Conn, error) {
	if _, err := c.await(Established); err != nil {
		return nil, err
	}
	c.info = c.entity.Info(c.service)
	c.secret = c.entity.RetrieveSecret().Data
	return c, nil
}

// Info describes the service.
func (c *Conn) Info() Info { return c.info }

// Secret returns the shared secret of an SSE, or nil for an SCH. The slice is
// the caller's: it outlives Close, and wiping it is up to the caller.
func (c *Conn) Secret() []byte { return c.secret }

// Send sends data as one SDU. In lock step it fails with [ErrNotReady] until
// Receive has returned the peer's answer to the SDU before.
func (c *Conn) Send(data []byte) error {
	return c.request(func(e *Entity) Output { return e.SendData(data) }).Err
}

// Receive returns the next SDU. It never returns io.EOF: a peer that closes
// gives [ErrTerminated], which proves nothing about what was sent before.
func (c *Conn) Receive() ([]byte, error) { return c.await(DataAvailable) }

// Close terminates the service and destroys its keys. It leaves the link open.
func (c *Conn) Close() error {
	if c.ended() != nil {
		return nil //nolint:nilerr // It has ended already.
	}
	return c.request(func(e *Entity) Output { return e.Terminate(c.service) }).Err
}

// await handles PDUs until one gives the wanted confirm or the service ends.
func (c *Conn) await(want Confirm) ([]byte, error) {
	for {
		if err := c.ended(); err != nil {
			return nil, err
		}
		pdu, err := c.link.ReadPDU()
		if err != nil {
			return nil, c.linkDown(err)
		}
		// Valid ENCs need no answer, so they do not wait for a blocked Send.
		out := c.step(func(e *Entity) Output { return c.receive(e, pdu) })
		if out.PDU != nil {
			c.writeMu.Lock()
			err = c.write(out.PDU)
			c.writeMu.Unlock()
		}
		if err == nil && out.Service == c.service && out.Confirm == want {
			return out.Data, nil
		}
	}
}

// receive passes in one PDU. The other service is never accepted.
func (c *Conn) receive(e *Entity, pdu []byte) Output {
	out := e.Receive(pdu)
	switch {
	case out.Service != c.service && e.State(out.Service) != Idle:
		return e.Terminate(out.Service)
	case out.Confirm == DataAvailable:
		out.Data = e.RetrieveData().Data
	}
	return out
}

func (c *Conn) request(event func(*Entity) Output) Output {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	out := c.step(event)
	if out.PDU != nil {
		out.Err = cmp.Or(out.Err, c.write(out.PDU))
	}
	return out
}

// step runs one event, and records the end of the service.
func (c *Conn) step(event func(*Entity) Output) Output {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return Output{Err: c.err}
	}
	out := event(c.entity)
	if out.Service == c.service && c.entity.State(c.service) == Idle && out.Confirm != None {
		c.err = cmp.Or(out.Err, errClosed)
	}
	return out
}

var errClosed = errors.New("nfcsec: the connection is closed")

func (c *Conn) write(pdu []byte) error {
	if err := c.link.WritePDU(pdu); err != nil {
		return c.linkDown(err)
	}
	return nil
}

func (c *Conn) linkDown(cause error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entity.LinkDown()
	c.err = cmp.Or(c.err, linkError(cause))
	return c.err
}

func (c *Conn) ended() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}
