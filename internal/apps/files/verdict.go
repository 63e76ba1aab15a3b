//go:build linux

package files

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"unicode/utf8"

	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

// begin takes the first header. If the program has failed for its send, begin returns that verdict.
// If the program has succeeded, the transfer goes on, since the files may have changed or gone.
func (t *transfer) begin(h header) error {
	t.version = h.Version
	if len(h.Ticket) > ticketLen || len(h.Earlier) > maxTickets {
		return errNotFiles
	}
	t.mu.Lock()
	if t.applying == nil {
		t.applying = make(chan struct{}, 1)
	}
	if t.past = t.memory.of(t.peer, t.Paired); t.Apply != nil && h.Ticket != "" {
		t.send, t.known = t.past.sendFor(h)
	}
	t.mu.Unlock()
	if len(t.known) > 0 {
		t.remember(func() {}) // The first note makes the sender forget its earlier tickets.
	}
	if err := t.enter(); err != nil {
		return err
	}
	t.mu.Lock()
	earlier := *cmp.Or(t.send, new(send))
	t.mu.Unlock()
	t.output = earlier.Output
	if earlier.Started && earlier.Error != "" {
		t.noteRepeated()
		return verdictError(earlier.Error)
	}
	t.repeats = earlier.Started
	return nil
}

func (t *transfer) noteRepeated() {
	_ = t.note(note{Have: t.have, State: repeated}) // If the sender has gone, it asks again.
	t.noteOutput(repeated, t.output)
	t.Notice("this send was repeated, so it gets its earlier verdict, and the program does not run again")
}

// noteOutput sends the program's output in notes that repeat the state. Older senders pass over those.
func (t *transfer) noteOutput(current state, output string) {
	var notes bytes.Buffer
	for output != "" {
		end := min(len(output), maxError)
		for end < len(output) && !utf8.RuneStart(output[end]) {
			end--
		}
		_ = writeLine(&notes, note{Have: t.have, State: current, Output: output[:end]}) // A buffer takes everything.
		output = output[end:]
	}
	_, _ = notes.WriteTo(t.notes) // If the sender has gone, it asks again.
}

// finish runs the program once everything is stored, for one send at a time.
func (t *transfer) finish() error {
	var verdict error
	if t.repeats {
		t.noteRepeated()
	} else if t.Apply != nil {
		select {
		case t.applying <- struct{}{}:
		default:
			_ = t.note(note{Have: t.have, State: queued}) // The program runs whether or not the sender hears of it.
			t.applying <- struct{}{}
		}
		defer func() { <-t.applying }()
		if t.ctx.Err() != nil {
			return context.Cause(t.ctx)
		}
		verdict = t.apply()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.past.rejected = nil
	untaken := verdict != nil || t.repeats // No program has taken what this transfer stored.
	if untaken && t.peer != "" {
		t.past.rejected = maps.Clone(t.replaceable)
	}
	return verdict
}

func (t *transfer) apply() (verdict error) {
	if t.send != nil {
		t.remember(func() { t.send.Started, t.send.Error = true, interrupted })
	}
	_ = t.note(note{Have: t.have, State: running})
	var told string
	var output text.Tail
	err := t.Apply(t.paths, &output)
	if err != nil {
		told = text.Clean("the files were stored, but "+err.Error(), maxError)
		verdict = verdictError(told)
	}
	if t.send != nil {
		t.remember(func() {
			t.send.Error = told
			t.past.keepOutput(t.send, output.String())
		})
	}
	t.noteOutput(running, output.String())
	return verdict
}

// takeOver ends other peers' right to correct a file that this one has now sent.
func (t *transfer) takeOver(below string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range t.memory.Peers {
		if p != t.past {
			delete(p.rejected, below)
		}
	}
}
