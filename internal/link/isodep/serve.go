package isodep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/polled"
)

// ErrOtherReader is ServeCard's error if a reader has sent commands, and never SELECT of the application.
var ErrOtherReader = fmt.Errorf(`%w: a card reader or a phone has asked for something else; on a reader's machine, run nfcsecd with the transport "pcsc"`, link.ErrNotPeer)

var errEnded = errors.New("the reader has ended the link")

// A Radio is a card's chip, which a reader has activated.
type Radio struct {
	// Receive waits for the reader's next command, and Send answers it.
	Receive func() ([]byte, error)
	Send    func([]byte) error

	// Abort makes both fail, now and from now on.
	Abort func()
}

// A conversation joins the goroutine that answers the reader to the layer above, for one link.
type conversation struct {
	first             []byte
	requests, answers chan []byte
	ended             chan struct{}
	end               func()
}

func newConversation(first []byte) *conversation {
	c := &conversation{first: first, requests: make(chan []byte, 1), answers: make(chan []byte), ended: make(chan struct{})}
	c.end = sync.OnceFunc(func() { close(c.ended) })
	return c
}

func (c *conversation) exchange(pdu []byte) ([]byte, error) {
	select {
	case c.answers <- pdu:
	case <-c.ended:
		return nil, errEnded
	}
	select {
	case next := <-c.requests:
		return next, nil
	case <-c.ended:
		if len(c.requests) > 0 { // What arrived before the end is still delivered.
			return <-c.requests, nil
		}
		return nil, errEnded
	}
}

func (c *conversation) link(adapter string) link.Link {
	return polled.New(polled.Medium{
		Info:  link.Info{Adapter: adapter, FramePDU: maxPDU, MaxPDU: maxPDU},
		First: c.first, Exchange: c.exchange, Abort: c.end,
	})
}

// ServeCard answers a reader until the radio fails or ctx ends, and returns why. It calls
// serve with each link that the reader starts, one after the other. The answers do not wait
// for serve.
func ServeCard(ctx context.Context, adapter string, radio Radio, serve func(link.Link)) error {
	waiting, stopped := make(chan *conversation, 1), make(chan error, 1)
	go func() { stopped <- answerAll(radio, waiting) }()
	for ctx.Err() == nil {
		select {
		case c := <-waiting:
			serve(c.link(adapter))
			c.end()
		case err := <-stopped:
			return err
		case <-ctx.Done():
		}
	}
	radio.Abort()
	radioErr := <-stopped
	return cmp.Or(context.Cause(ctx), radioErr)
}

// answerAll puts each new link in waiting, in place of one that was never served.
func answerAll(radio Radio, waiting chan *conversation) error {
	c := card{begin: func(first []byte) *conversation {
		select {
		case <-waiting:
		default:
		}
		next := newConversation(first)
		waiting <- next
		return next
	}}
	defer c.endLink()
	for asked := false; ; asked = true {
		apdu, err := radio.Receive()
		if err == nil {
			err = radio.Send(c.answer(apdu))
		}
		switch {
		case err != nil && asked && !c.wasSelected:
			return ErrOtherReader
		case err != nil:
			return fmt.Errorf("%w (%w)", link.ErrLost, err)
		}
	}
}
