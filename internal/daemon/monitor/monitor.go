// Package monitor passes the daemon's events and PDUs to whoever watches. A PDU
// is shown as it crossed the link, so no key or plaintext can appear.
package monitor

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// backlog is how many events wait for a slow watcher before some are dropped.
const backlog = 1024

// A Hub is safe for concurrent use. The zero Hub has no watchers.
type Hub struct {
	mu       sync.Mutex
	watchers []*watcher
}

type watcher struct {
	events chan report.Event
	lost   int
}

// Watch delivers every event until ctx ends. Events that are dropped are counted
// in the next one.
func (h *Hub) Watch(ctx context.Context) <-chan report.Event {
	w := &watcher{events: make(chan report.Event, backlog)}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.watchers = append(h.watchers, w)
	context.AfterFunc(ctx, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.watchers = slices.DeleteFunc(h.watchers, func(other *watcher) bool { return other == w })
		close(w.events)
	})
	return w.events
}

// publish calls describe only if someone watches.
func (h *Hub) publish(describe func() report.Event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.watchers) == 0 {
		return
	}
	event := describe()
	event.Time = time.Now()
	for _, w := range h.watchers {
		event.Lost = w.lost
		select {
		case w.events <- event:
			w.lost = 0
		default:
			w.lost++
		}
	}
}

// Observe returns l, with its PDUs published.
func (h *Hub) Observe(l link.Link) link.Link { return observedLink{l, h} }

type observedLink struct {
	link.Link
	hub *Hub
}

func (l observedLink) ReadPDU() ([]byte, error) {
	pdu, err := l.Link.ReadPDU()
	if err == nil {
		l.show(report.Received, pdu)
	}
	return pdu, err
}

func (l observedLink) WritePDU(pdu []byte) error {
	l.show(report.Sent, pdu)
	return l.Link.WritePDU(pdu)
}

func (l observedLink) show(direction string, b []byte) {
	if len(b) == 0 && l.Info().Polled {
		return
	}
	l.hub.publish(func() report.Event {
		pdu, err := nfcsec.ParsePDU(b)
		text := pdu.String()
		if err != nil {
			text = err.Error()
		} else if pdu.Type == nfcsec.TypeError {
			text += fmt.Sprintf(": %+.100q", pdu.Payload)
		}
		return report.Event{Adapter: l.Info().Adapter, Direction: direction, Text: text, PDU: slices.Clone(b)}
	})
}

// Handler returns a log handler that publishes records of every level. It takes
// attributes from the record only, which is how the daemon logs.
func (h *Hub) Handler() slog.Handler { return handler{h} }

type handler struct{ hub *Hub }

func (handler) Enabled(context.Context, slog.Level) bool { return true }
func (h handler) WithAttrs([]slog.Attr) slog.Handler     { return h }
func (h handler) WithGroup(string) slog.Handler          { return h }

func (h handler) Handle(_ context.Context, r slog.Record) error {
	h.hub.publish(func() report.Event {
		event := report.Event{Text: r.Message}
		for a := range r.Attrs {
			if a.Key == "adapter" {
				event.Adapter = a.Value.String()
			} else {
				event.Text += fmt.Sprintf(" %s=%q", a.Key, a.Value)
			}
		}
		return event
	})
	return nil
}
