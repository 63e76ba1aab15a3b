package broker

import (
	"context"
	"log/slog"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/base/throttle"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// A journal writes the record of who did what. Whatever a peer can cause at will is throttled,
// each kind by itself, so that one flood hides no other kind of line.
type journal struct {
	taps, strangersChannels, refusals, fleet, keys *throttle.Log
}

func newJournal(log *slog.Logger) journal {
	return journal{
		throttle.New(log, "taps by strangers"), throttle.New(log, "channels of strangers"),
		throttle.New(log, "refusals of known peers"), throttle.New(log, "certificates and revocations"), throttle.New(log, "pair keys"),
	}
}

type logger interface {
	LogAttrs(context.Context, slog.Level, string, ...slog.Attr)
}

// record writes a line about a peer, with its label if it has one.
func (b *Broker) record(to logger, message, id string, more ...slog.Attr) {
	attrs := []slog.Attr{slog.String("peer", id)}
	if who, err := b.trust.Who(id); err == nil {
		attrs = append(attrs, slog.String("label", who.Label))
	}
	to.LogAttrs(context.Background(), slog.LevelInfo, message, append(attrs, more...)...)
}

func userOf(c access.Caller) slog.Attr { return slog.Uint64("uid", uint64(c.UID)) }

func reasonOf(err error) slog.Attr { return slog.String("reason", err.Error()) }

// serviceOf cleans the name, which may be a peer's text.
func serviceOf(name string) slog.Attr { return slog.String("service", text.Clean(name, line.MaxLen)) }

func directionOf(st *session.Stream) slog.Attr {
	return slog.String("direction", map[bool]string{true: "out", false: "in"}[st.Local()])
}

// logFor returns where to record what a peer has caused. For a service, a stranger is also a
// peer whose list lacks it.
func (b *Broker) logFor(id, service string) logger {
	switch {
	case b.trust.Grants(id, service) == nil:
		return b.log
	case service == "":
		return b.journal.taps
	}
	return b.journal.strangersChannels
}

func (b *Broker) logForStream(st *session.Stream) logger {
	if st.Local() {
		return b.log
	}
	return b.logFor(st.Carrier().Peer().ID, strings.TrimPrefix(st.Name(), meetPrefix))
}

// refuse resets a stream that the peer opened, and records why. The listener may be nil.
func (b *Broker) refuse(st *session.Stream, l *Listener, reason session.Reason, why error) {
	if st.Writable().Err() != nil { // The peer has given it up.
		return
	}
	id, to, attrs := st.Carrier().Peer().ID, b.journal.strangersChannels, []slog.Attr{serviceOf(st.Name()), directionOf(st), reasonOf(why)}
	if b.trust.Knows(id) {
		to = b.journal.refusals
	}
	if l != nil {
		attrs = append(attrs, userOf(l.request.Caller))
	}
	b.record(to, "channel refused", id, attrs...)
	st.Reset(reason)
}
