package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/node/journal"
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
)

// A Channel is a stream on its way to a program. Whoever gets one must call Run or Abort.
type Channel struct {
	Key     string  // names the channel, as in "nfc0/peer3/channel7"
	Peer    Partner // as it was when the channel opened
	First   bool    // after Meet, that this side is to speak first
	Account Account

	node    *Node
	lease   *lease
	release func() // gives the channel back to the account
}

// newChannel calls get for a lease on c, but only if the account may have another channel.
func (r *request) newChannel(c session.Carrier, get func() (*lease, error)) (*Channel, error) {
	n := r.node
	grant, _ := r.decide(c) // If the gate refuses, so does get.
	release, err := r.Account.TakeChannel(grant.Trusted())
	if err != nil {
		return nil, err
	}
	channel := &Channel{Account: r.Account, node: n, release: release}
	channel.lease, err = get()
	if err == nil {
		n.update(func() { err = channel.list() })
	}
	if err != nil {
		release()
		return nil, err
	}
	st := channel.lease.stream
	channel.section().Record("channel opened", channel.Peer.ID, journal.Service(channel.Service()), directionOf(st),
		r.Account.Field(), slog.Bool("paired", channel.Peer.Paired), slog.String("adapter", channel.Peer.Adapter))
	return channel, nil
}

// list makes the last check of the channel's grant, and puts the channel on the node's lists. The
// lock must be held, so that no change of trust falls between the two.
func (c *Channel) list() (err error) {
	n := c.node
	c.Peer, err = n.gate.handOver(c.lease)
	if err != nil {
		return err
	}
	n.opened++
	c.Key = fmt.Sprintf("%s/channel%d", c.Peer.Key, n.opened)
	c.First = c.lease.stream.Local()
	c.lease.inChannel = true
	n.gate.leases[c.lease] = true // A listener that has just closed has taken it off.
	n.channels = append(n.channels, c)
	return nil
}

// FindChannel returns the open channel that has a key, or nil.
func (n *Node) FindChannel(key string) *Channel {
	n.mu.Lock()
	defer n.mu.Unlock()
	i := slices.IndexFunc(n.channels, func(c *Channel) bool { return c.Key == key })
	if i < 0 {
		return nil
	}
	return n.channels[i]
}

// Service is the name that the channel was opened to.
func (c *Channel) Service() string { return strings.TrimPrefix(c.lease.stream.Name(), meetPrefix) }

// Run has relay copy between the stream and a program, and then ends the channel. relay must
// return once its context ends, and return nil only if the stream finished. If ctx ends first,
// the peer is told that the daemon has stopped.
func (c *Channel) Run(ctx context.Context, relay func(context.Context, *session.Stream) error) {
	stop := context.AfterFunc(ctx, func() { c.lease.reset(session.DaemonStopping, errStopped) })
	defer stop()
	c.end(relay(c.lease.life, c.lease.stream))
}

// Refuse resets a channel that runs, and tells the peer that the service refused it.
func (c *Channel) Refuse(cause error) { c.lease.reset(session.ServiceRefused, cause) }

// Reset resets a channel that runs, and gives the peer no reason.
func (c *Channel) Reset(cause error) { c.lease.reset(session.Aborted, cause) }

// Abort resets a channel that never reached its program.
func (c *Channel) Abort() { c.end(errNotHandedOver) }

// end takes the channel off the list. The reason is nil if the channel has finished.
func (c *Channel) end(reason error) {
	n := c.node
	last := c.report()
	setReason(&last, reason)
	last.State = report.Finished
	if reason != nil {
		last.State = report.Broken
		cause, _ := errors.AsType[resetCause](reason) // Otherwise the peer is told Aborted.
		c.lease.stream.Reset(cause.reason)
		c.section().Record("channel broken", c.Peer.ID, journal.Service(last.Service), journal.Reason(reason))
	}
	c.release()
	n.update(func() {
		delete(n.gate.leases, c.lease)
		n.channels = without(n.channels, c)
		n.ended = append(n.ended[max(0, len(n.ended)-maxEnded+1):], last)
	})
	time.AfterFunc(endedFor, func() {
		n.update(func() { n.ended = without(n.ended, last) })
	})
}

// section returns where the channel is recorded. A stranger can open channels at will.
func (c *Channel) section() journal.Section {
	if c.lease.stream.Local() || c.Peer.Paired {
		return c.node.Journal.Main
	}
	return c.node.Journal.StrangersChannels
}

func directionOf(st *session.Stream) slog.Attr {
	if st.Local() {
		return slog.String("direction", "out")
	}
	return slog.String("direction", "in")
}
