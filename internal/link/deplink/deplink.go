// Package deplink makes a link of an NFC-DEP connection that runs in user space, with
// either framing: ECMA-385 Annex B, or this project's LLCP binding.
package deplink

import (
	"context"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
)

// A Conn is an activated NFC-DEP connection, in either role.
type Conn struct {
	adapter     string
	initiator   bool
	local, peer dep.Params
	first       dep.Message // for a target, the initiator's first message
	exchange    func(dep.Message) (dep.Message, error)
	abort       func() // makes exchange fail, now and from now on
}

// AsInitiator returns the connection of an initiator. abort must make its Exchange fail.
func AsInitiator(adapter string, i *dep.Initiator, abort func()) Conn {
	return Conn{adapter: adapter, initiator: true, local: i.Local(), peer: i.Peer(), exchange: i.Exchange, abort: abort}
}

// AsTarget is AsInitiator for a target, which has received the first message.
func AsTarget(adapter string, t *dep.Target, first dep.Message, abort func()) Conn {
	return Conn{adapter: adapter, local: t.Local(), peer: t.Peer(), first: first, exchange: t.Exchange, abort: abort}
}

// Params returns what to say in ATR, so that a peer can choose either framing.
func Params() dep.Params { return dep.Params{Secure: true, General: generalBytes()} }

// Serve calls serve with a link on c: by Annex B if both ATRs have the SEC bit, and
// otherwise by LLCP. It returns why the link ended.
func Serve(ctx context.Context, c Conn, serve func(link.Link, link.Framing) error) error {
	if c.local.Secure && c.peer.Secure {
		return serveAnnexB(c, serve)
	}
	l, err := startLLCP(c)
	if err != nil {
		return err
	}
	defer l.close()
	if err := l.awaitLookups(ctx); err != nil {
		return err
	}
	return serve(l, link.LLCP)
}
