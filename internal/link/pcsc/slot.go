package pcsc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/isodep"
	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
)

// A slot is the adapter of one reader. One goroutine owns all but its latest state.
type slot struct {
	host                    link.Host
	socket, adapter, reader string
	stop                    func()

	mu      sync.Mutex
	latest  pcscd.Reader
	changed chan struct{} // has a value once latest may have changed

	card presentation
}

// A presentation is what is known of a card since it came.
type presentation struct {
	events  uint32 // the reader's count when it came
	ours    bool   // it has answered as nfcsecd does
	foreign bool   // it must be left alone

	refusals  int       // how often a phone has refused SELECT since its last link
	muteSince time.Time // since when SELECT has had no answer; zero if the last had one
}

func startSlot(ctx context.Context, host link.Host, socket, adapter, reader string) *slot {
	s := &slot{host: host, socket: socket, adapter: adapter, reader: reader, changed: make(chan struct{}, 1)}
	ctx, cancel := context.WithCancelCause(ctx)
	var running sync.WaitGroup
	s.stop = func() { cancel(fmt.Errorf("%w (its reader has gone)", link.ErrLost)); running.Wait() }
	running.Go(func() {
		link.FollowSettings(ctx, host, s.status(link.Off, nil), func(ctx context.Context, _ link.Role) { s.run(ctx) })
	})
	return s
}

func (s *slot) is(r pcscd.Reader) bool { return r.Name == s.reader }

func (s *slot) update(r pcscd.Reader) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latest = r
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

func (s *slot) state() pcscd.Reader {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.latest
}

func (s *slot) status(state link.State, err error) link.Status {
	status := link.Status{Adapter: s.adapter, Hardware: hardware, State: state, Err: err}
	status.Hardware.Reader = text.Clean(s.reader, 4*len(s.reader))
	if state == link.Linked {
		status.Framing = link.ISODEP
	}
	return status
}

// run serves one card after another, and sleeps while there is none to ask.
func (s *slot) run(ctx context.Context) {
	s.host.Report(s.status(link.Polling, nil))
	// A card whose link has ended may still be there, and pcscd then reports no change.
	retry := backoff.Delay{Min: 20 * time.Millisecond, Max: 2 * time.Second}
	var again <-chan time.Time
	for ctx.Err() == nil {
		r := s.state()
		if r.Events != s.card.events {
			s.card, again = presentation{events: r.Events}, nil
			retry.Reset()
		}
		if again == nil && !s.card.foreign && mayAsk(r) {
			if s.report(ctx, s.tap(ctx, retry.Reset)); !s.card.foreign {
				again = time.After(retry.Next())
			}
			continue
		}
		select {
		case <-s.changed:
		case <-again:
			again = nil
		case <-ctx.Done():
		}
	}
}

func (s *slot) report(ctx context.Context, err error) {
	switch {
	case ctx.Err() != nil:
		return
	case errors.Is(err, pcscd.ErrNoCard), errors.Is(err, pcscd.ErrGone), errors.Is(err, pcscd.ErrAbsent):
		err = nil // The list of readers shows what has gone.
	case errors.Is(err, pcscd.ErrInUse):
		err = fmt.Errorf("%w; stop that program, or lift the card and hold it there again%.0w", err, report.InUse)
	}
	s.host.Report(s.status(link.Polling, withCure(err)))
}

// tap takes the card, serves it if it is a peer, and lets it go. It calls worked after a link
// that has lasted.
func (s *slot) tap(ctx context.Context, worked func()) error {
	const steadyAfter = 200 * time.Millisecond
	// The connection outlasts ctx once it has the card, so that the link can say goodbye.
	connected, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	hasCard := context.AfterFunc(ctx, abort)
	defer hasCard()
	client, err := dialService(connected, s.socket)
	if err != nil {
		return err
	}
	card, err := client.Connect(s.reader)
	if err != nil {
		return err
	}
	hasCard()
	l, err := s.ask(client, card, abort)
	if l == nil {
		return err
	}
	defer card.Leave()
	s.host.Report(s.status(link.Linked, nil))
	since := time.Now()
	if err = s.host.Serve(ctx, l); time.Since(since) > steadyAfter {
		worked()
	}
	return err
}

// ask sends SELECT, and lets the card go unless a link comes of that.
func (s *slot) ask(client *serviceClient, card *serviceCard, abort func()) (link.Link, error) {
	// Another card may have come since the last report, and only now is its ATR sure to be known.
	readers, err := client.Readers()
	i := slices.IndexFunc(readers, s.is)
	if err != nil || i < 0 || readers[i].Events != s.card.events {
		card.Leave()
		return nil, err
	}
	atr := readers[i].ATR
	if s.card.foreign = !mayBePeer(atr); s.card.foreign {
		card.Leave()
		return nil, nil
	}
	l, err := isodep.Select(s.adapter, card.Transmit, abort)
	switch {
	case err == nil:
		s.card.ours, s.card.refusals, s.card.muteSince = true, 0, time.Time{}
	// A board that was only just starting to listen has missed the command, and is asked again.
	case !errors.Is(err, isodep.ErrOtherCard) && (s.card.ours || isBare(atr)):
		s.releaseMute(card)
	case mayBePhone(card):
		card.Leave()
		return nil, s.phoneHasRefused(err)
	default:
		s.card.foreign = true
		card.Leave()
	}
	return l, err
}

// mayBePhone asks the reader for the card's UID. The reader answers that command itself, as
// part 3 of PC/SC says.
func mayBePhone(card *serviceCard) bool {
	answer, err := card.Transmit([]byte{0xff, 0xca, 0x00, 0x00, 0x00})
	uid, succeeded := bytes.CutSuffix(answer, []byte{0x90, 0x00})
	return err == nil && succeeded && isodep.MayBePhone(uid)
}

// phoneHasRefused hides the error while the phone may still be starting its app.
func (s *slot) phoneHasRefused(err error) error {
	const quietRefusals = 6 // The pauses between them add up to 1.3 s.
	s.card.refusals++
	if s.card.refusals <= quietRefusals {
		return nil
	}
	return err
}

// releaseMute lets go of a card that does not answer. If that has lasted, it cuts the power,
// so that the reader activates the card afresh.
//
// It must not do so at once. If pcscd cuts the power of a card that was lifted, and the card is
// back before pcscd has looked for it, pcscd takes it to be absent until it is lifted again.
func (s *slot) releaseMute(card *serviceCard) {
	const pcscdHasLooked = time.Second
	switch {
	case s.card.muteSince.IsZero():
		s.card.muteSince = time.Now()
	case time.Since(s.card.muteSince) > pcscdHasLooked:
		card.PowerOff()
		return
	}
	card.Leave()
}
