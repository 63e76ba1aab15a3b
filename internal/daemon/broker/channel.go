package broker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker/trust"
	"github.com/nfcsecd/nfcsecd/internal/daemon/relay"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// The status lists the last maxEnded channels that ended, each for endedFor.
const (
	endedFor = 10 * time.Second
	maxEnded = 64
)

var (
	errNotHandedOver = errors.New("the program could not be handed the channel")
	errStopped       = errors.New("the daemon stopped")
	errOwnerRefused  = errors.New("its owner refused the channel")
	errOwnerClosed   = errors.New("its owner closed the channel")
)

// A Channel is a stream on its way to a program. The front that gets one must
// call Serve or Abort.
type Channel struct {
	broker  *Broker
	stream  *session.Stream
	owner   uint32
	demand  trust.Demand
	release func()
	life    context.Context
	cancel  context.CancelCauseFunc

	Key   string // names the channel, as in "nfc0/peer3/channel7"
	Peer  Peer   // as it was when the channel opened
	First bool   // after Meet, that this side is to speak first
}

// newChannel calls get for a stream of s, but only if r's caller is below its limit.
func (b *Broker) newChannel(r Request, s session.Carrier, get func() (*session.Stream, error)) (*Channel, error) {
	resource := access.UnpairedChannels
	if b.describeFor(r, s).Paired {
		resource = access.PairedChannels
	}
	release, err := b.Rights.Take(r.Caller, resource)
	if err != nil {
		return nil, err
	}
	st, err := get()
	if err != nil {
		release()
		return nil, err
	}
	c := &Channel{broker: b, stream: st, owner: r.Caller.UID, demand: r.demand(), release: release, Peer: b.describeFor(r, s)}
	c.First, c.Peer.PostQuantum = st.Local(), st.PostQuantum()
	c.life, c.cancel = context.WithCancelCause(context.Background())
	b.update(func() {
		b.opened++
		c.Key = fmt.Sprintf("%s/channel%d", c.Peer.Key, b.opened)
		b.channels = append(b.channels, c)
		c.recheckTrust() // The peer may have been unpaired since it was admitted.
	})
	b.record(b.logForStream(st), "channel opened", c.Peer.ID,
		serviceOf(c.Service()), directionOf(st), userOf(r.Caller), slog.Bool("paired", c.Peer.Paired), slog.String("adapter", c.Peer.Adapter))
	return c, nil
}

// Service is the name that the channel was opened to.
func (c *Channel) Service() string { return strings.TrimPrefix(c.stream.Name(), meetPrefix) }

// Serve joins the channel to a program's socket until the channel or ctx ends.
// relay.Run explains guard.
func (c *Channel) Serve(ctx context.Context, socket relay.Socket, guard bool) {
	defer context.AfterFunc(ctx, func() { c.reset(session.DaemonStopping, errStopped) })()
	c.end(relay.Run(c.life, c.stream, socket, guard))
}

// Refuse resets a channel that is being served, and tells the peer that the service
// refused it.
func (c *Channel) Refuse(cause error) { c.reset(session.ServiceRefused, cause) }

// reset breaks the channel. The peer is told the reason, and the status shows the cause.
func (c *Channel) reset(reason session.Reason, cause error) {
	c.cancel(resetCause{cause, reason})
	c.stream.Reset(reason)
}

// A resetCause keeps the reason for the peer with the cause, since end may be the
// first to reset the stream.
type resetCause struct {
	error
	reason session.Reason
}

// Abort resets a channel that never reached its program.
func (c *Channel) Abort() { c.end(errNotHandedOver) }

// CloseChannel resets a channel for its owner, or for root. With refused, the peer is
// told that the service refused it.
func (b *Broker) CloseChannel(caller access.Caller, key string, refused bool) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	i := slices.IndexFunc(b.channels, func(c *Channel) bool { return c.Key == key })
	switch {
	case i < 0: // It has ended already.
	case b.channels[i].owner != caller.UID && caller.UID != 0:
		return fault.New(fault.Denied, "the channel is another user's; only its owner can close it")
	case refused:
		b.channels[i].Refuse(errOwnerRefused)
	default:
		b.channels[i].reset(session.Aborted, errOwnerClosed)
	}
	return nil
}

func (c *Channel) end(reason error) {
	b, last := c.broker, c.report()
	if last.State, last.Reason = report.Finished, ""; reason != nil {
		last.State, last.Reason = report.Broken, reason.Error()
		cause, _ := errors.AsType[resetCause](reason) // Otherwise the reason is Aborted.
		c.stream.Reset(cause.reason)
		b.record(b.logForStream(c.stream), "channel broken", c.Peer.ID, serviceOf(last.Service), reasonOf(reason))
	}
	c.release()
	b.update(func() {
		b.channels = without(b.channels, c)
		b.ended = append(b.ended[max(0, len(b.ended)-maxEnded+1):], last)
	})
	time.AfterFunc(endedFor, func() { b.update(func() { b.ended = without(b.ended, last) }) })
}
