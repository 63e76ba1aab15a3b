// Package pcsc is the transport for the contactless readers that pcscd drives. Each is an
// adapter and an initiator, and its peer is a card; see package isodep.
package pcsc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
)

var hardware = report.Hardware{Driver: driverName, Profile: "pcsc", Abilities: "initiator only, with a PN532 board or a phone as its card"}

// A Transport drives the readers of one pcscd, whenever that runs.
type Transport struct {
	// Adapter names the first reader's adapter. The others add _1, _2 and so on.
	Adapter string

	// Name, unless it is empty, must be part of a reader's name, in any case.
	Name string

	Socket string
}

// A watcher follows the list of readers, for one run of a transport.
type watcher struct {
	Transport
	host  link.Host
	slots []*slot // by number; nil where there is no reader
}

// Run implements link.Transport.
func (t Transport) Run(ctx context.Context, host link.Host) {
	w := &watcher{Transport: t, host: host}
	for retry := (backoff.Delay{Min: 100 * time.Millisecond, Max: 5 * time.Second}); ctx.Err() == nil; retry.Sleep(ctx) {
		since := time.Now()
		err := watchService(ctx, t.Socket, func(readers []pcscd.Reader) {
			if w.follow(ctx, readers); !slices.ContainsFunc(readers, t.drives) {
				w.reportNone(link.Absent, t.noReader())
			}
		})
		w.follow(ctx, nil)
		if time.Since(since) > retry.Max {
			retry.Reset()
		}
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, pcscd.ErrAbsent), errors.Is(err, pcscd.ErrGone):
			w.reportNone(link.Absent, fmt.Errorf("%w; install or start it, and see nfcsec doctor%.0w", pcscd.ErrAbsent, report.NoPCSCD))
		default:
			w.reportNone(link.Down, withCure(err))
		}
	}
}

func withCure(err error) error {
	if errors.Is(err, pcscd.ErrDenied) {
		return fmt.Errorf("%w; the daemon's user needs a polkit rule, which nfcsec doctor gives%.0w", err, report.Denied)
	}
	return err
}

// drives leaves out a reader of unknown kind, unless the user has named it.
func (t Transport) drives(r pcscd.Reader) bool {
	kind := pcscd.KindOf(r.Name)
	named := t.Name != "" && strings.Contains(strings.ToLower(r.Name), strings.ToLower(t.Name))
	return named && kind != pcscd.Contact || t.Name == "" && kind == pcscd.Contactless
}

func (t Transport) noReader() error {
	if t.Name != "" {
		return fmt.Errorf(serviceName+" has no contactless reader with %q in its name; plug it in, and see nfcsec doctor", t.Name)
	}
	return errors.New(serviceName + " has no contactless reader; plug one in, and see nfcsec doctor")
}

// reportNone shows the first adapter while there is no reader at all.
func (w *watcher) reportNone(state link.State, why error) {
	w.host.Report(link.Status{Adapter: w.Adapter, Hardware: hardware, State: state, Err: why})
}

// follow gives each reader in the list a slot, and stops the slots of all others.
func (w *watcher) follow(ctx context.Context, readers []pcscd.Reader) {
	readers = slices.DeleteFunc(slices.Clone(readers), func(r pcscd.Reader) bool { return !w.drives(r) })
	for n, s := range w.slots {
		if s != nil && !slices.ContainsFunc(readers, s.is) {
			s.stop()
			if w.slots[n] = nil; n > 0 || len(readers) > 0 {
				w.host.Forget(s.adapter)
			}
		}
	}
	for _, r := range readers {
		n := slices.IndexFunc(w.slots, func(s *slot) bool { return s != nil && s.is(r) })
		if n < 0 {
			if n = slices.Index(w.slots, nil); n < 0 {
				n, w.slots = len(w.slots), append(w.slots, nil)
			}
			if n == 0 {
				w.reportNone(link.Absent, nil) // An adapter that stops being absent loses its error.
			}
			w.slots[n] = startSlot(ctx, w.host, w.Socket, strings.TrimSuffix(fmt.Sprint(w.Adapter, "_", n), "_0"), r.Name)
		}
		w.slots[n].update(r)
	}
}
