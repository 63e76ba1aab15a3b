package embedded

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/isodep"
)

const (
	readerAdapter = "reader"

	// transmitLimit is how long the program's radio may take over one APDU.
	transmitLimit = 15 * time.Second
)

var (
	readerHardware = report.Hardware{Driver: "program", Profile: "reader", Abilities: "initiator only, with a card"}

	errReaderBusy = errors.New("this device is reading a card already; wait for that call to return")
	errNoAnswer   = fmt.Errorf("the radio has not answered for %v", transmitLimit)
)

// RunReader serves the card that transmit reaches, and returns why it cannot go on.
func (d *Device) RunReader(ctx context.Context, transmit func([]byte) ([]byte, error)) error {
	if !d.readerMu.TryLock() {
		return errReaderBusy
	}
	defer d.readerMu.Unlock()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	result := make(chan error, 1)
	started := d.engine.GoLink(func(running context.Context) {
		defer context.AfterFunc(running, func() { cancel(ErrClosed) })()
		r := reader{adapter: d.newAdapter(readerAdapter, readerHardware, link.Initiator), transmit: transmit}
		result <- r.run(ctx)
	})
	if !started {
		return ErrClosed
	}
	return <-result
}

// A reader is the program's radio while one card is on it.
type reader struct {
	adapter
	transmit func([]byte) ([]byte, error)
	failure  atomic.Pointer[error] // of transmit, which is then called no more
}

// run makes one link after another, since a link can end while the card stays.
func (r *reader) run(ctx context.Context) error {
	retry := backoff.Delay{Min: 20 * time.Millisecond, Max: 2 * time.Second}
	for ctx.Err() == nil {
		err := r.serveOneLink(ctx)
		if ctx.Err() != nil {
			break
		}
		if failure := r.failure.Load(); failure != nil {
			return *failure
		}
		if err != nil {
			r.reportIdle(ctx, err)
			return err
		}
		retry.Sleep(ctx)
	}
	return context.Cause(ctx)
}

// serveOneLink returns an error only if no link came about.
func (r *reader) serveOneLink(ctx context.Context) error {
	// Once there is a link, the radio outlasts ctx, so that the link can say goodbye.
	usable, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	hasLink := context.AfterFunc(ctx, abort)
	l, err := isodep.Select(readerAdapter, func(command []byte) ([]byte, error) { return r.exchange(usable, command) }, abort)
	hasLink()
	if err != nil {
		return err
	}
	r.serve(ctx, l)
	return nil
}

// exchange calls transmit, and stops waiting for it when ctx ends.
func (r *reader) exchange(ctx context.Context, command []byte) ([]byte, error) {
	type outcome struct {
		answer []byte
		err    error
	}
	if ctx.Err() != nil {
		return nil, link.ErrLost
	}
	done := make(chan outcome, 1)
	go func() {
		answer, err := r.transmit(command)
		done <- outcome{slices.Clone(answer), err}
	}()
	got := outcome{err: errNoAnswer}
	select {
	case got = <-done:
	case <-time.After(transmitLimit):
	case <-ctx.Done():
		got.err = link.ErrLost
	}
	if got.err != nil {
		r.failure.Store(&got.err)
		return nil, fmt.Errorf("%w (%w)", link.ErrLost, got.err)
	}
	return got.answer, nil
}
