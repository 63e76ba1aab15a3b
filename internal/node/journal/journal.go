// Package journal writes the record of who did what.
package journal

import (
	"context"
	"log/slog"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/base/throttle"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

// A Journal has a Section for each kind of line. Whatever a peer can cause at will is throttled,
// each kind by itself, so that one flood hides no other kind.
type Journal struct {
	Main Section // not throttled

	StrangersTaps, StrangersChannels, Refusals, Fleet, Keys Section
}

// New returns a journal that takes the peers' labels from known.
func New(log *slog.Logger, known func() trust.Known) Journal {
	throttled := func(kind string) Section { return Section{throttle.New(log, kind), known} }
	return Journal{
		Main:              Section{log, known},
		StrangersTaps:     throttled("taps by strangers"),
		StrangersChannels: throttled("channels of strangers"),
		Refusals:          throttled("refusals of known peers"),
		Fleet:             throttled("certificates and revocations"),
		Keys:              throttled("pair keys"),
	}
}

// A Section takes one kind of line.
type Section struct {
	log interface {
		LogAttrs(context.Context, slog.Level, string, ...slog.Attr)
	}
	known func() trust.Known
}

// Record writes a line about a peer, with its label if the peer is trusted.
func (s Section) Record(message, id string, more ...slog.Attr) {
	attrs := []slog.Attr{slog.String("peer", id)}
	peer := s.known().Standing(id)
	if peer.Trusted() {
		attrs = append(attrs, slog.String("label", peer.Label))
	}
	s.Info(message, append(attrs, more...)...)
}

// Info writes a line.
func (s Section) Info(message string, attrs ...slog.Attr) {
	s.log.LogAttrs(context.Background(), slog.LevelInfo, message, attrs...)
}

// Warn writes a warning.
func (s Section) Warn(message string, attrs ...slog.Attr) {
	s.log.LogAttrs(context.Background(), slog.LevelWarn, message, attrs...)
}

// Reason is the field that says why.
func Reason(err error) slog.Attr { return slog.String("reason", err.Error()) }

// Service is the field for a service name, which may be a peer's text.
func Service(name string) slog.Attr { return slog.String("service", text.Clean(name, line.MaxLen)) }
