package node

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/node/fleet"
	"github.com/nfcsecd/nfcsecd/internal/node/journal"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

// An incoming channel waits nameGrace for its name to be held, so that two
// programs started together need not care which is first.
const nameGrace = time.Second

var errNoListener = errors.New("no program holds the name")

// kindOf says what a stream is for. No service name has a slash.
func kindOf(name string) session.Kind {
	switch {
	case strings.HasPrefix(name, fleet.StreamPrefix):
		return session.BetweenDaemons
	case strings.Contains(name, "/"):
		return session.Rendezvous
	}
	return session.ToProgram
}

// incoming finds a place for a stream that a peer opened, or resets the stream. It does not block.
// No stream is accepted here: a request does that, under a lease.
func (n *Node) incoming(st *session.Stream) {
	name := st.Name()
	switch {
	case n.config.Plain:
		// A program that is already waiting still gets what had arrived before a break.
		n.names.keep(st, nameGrace)
	case name == pairingName, name == codePairingName, name == wishName:
		n.names.keep(st, 0)
	case n.fleets.Take(st):
	case strings.HasPrefix(name, secretPrefix), strings.HasPrefix(name, meetPrefix):
		n.screen(st, trust.Notice, func() { n.names.keep(st, 0) })
	default:
		n.screen(st, trust.Serve, func() { go n.route(st) })
	}
}

// screen calls next unless the rules alone refuse the stream. So a peer that is kept out does not
// learn which names are held. screen does not block, and next must not.
func (n *Node) screen(st *session.Stream, purpose trust.Purpose, next func()) {
	want := trust.Anyone(purpose, st.Name())
	conclude := func(refusal error) {
		if refusal != nil {
			n.refuse(st, reasonFor(refusal), refusal)
			return
		}
		next()
	}
	n.mu.Lock()
	refusal := n.gate.check(st.Carrier(), want)
	n.mu.Unlock()
	if !isTooEarly(refusal) {
		conclude(refusal)
		return
	}
	go func() { conclude(n.awaitVerdict(st, want)) }()
}

// awaitVerdict asks the gate about an incoming stream, once the peer has shown what it announced.
func (n *Node) awaitVerdict(st *session.Stream, want trust.Want) (refusal error) {
	_ = n.Await(st.Writable(), func() bool { // If the stream breaks, the refusal is TooEarly.
		refusal = n.gate.check(st.Carrier(), want)
		return !isTooEarly(refusal)
	})
	return refusal
}

// route hands a stream to the listener that holds its name, or refuses the stream.
func (n *Node) route(st *session.Stream) {
	ctx, cancel := context.WithTimeout(st.Writable(), nameGrace)
	defer cancel()
	for {
		var l *Listener
		err := n.Await(ctx, func() bool {
			l = n.names.listeners[st.Name()]
			return l != nil
		})
		if err != nil {
			n.refuse(st, session.NoService, errNoListener)
			return
		}
		if l.offer(st) {
			return
		}
	}
}

// refuse resets a stream that a peer opened, and records why.
func (n *Node) refuse(st *session.Stream, reason session.Reason, why error, more ...slog.Attr) {
	if st.Writable().Err() != nil { // The peer has given the stream up.
		return
	}
	id := st.Carrier().Peer().ID
	section := n.Journal.StrangersChannels
	if n.Known().Trusts(id) {
		section = n.Journal.Refusals
	}
	fields := []slog.Attr{journal.Service(st.Name()), directionOf(st), journal.Reason(why)}
	section.Record("channel refused", id, append(fields, more...)...)
	st.Reset(reason)
}
