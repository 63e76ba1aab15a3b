package files

import (
	"errors"
	"io"
	"strings"
	"testing"
)

func TestAnUncheckedRepeatIsNoSuccess(t *testing.T) {
	const olderNotes = `{"have":0,"state":"repeated","version":3,"known":["earlier"]}` + "\n" + `{"have":0,"stored":true}` + "\n"
	for _, content := range []string{"small", strings.Repeat("large", smallFile)} {
		p, state := newPair(t), t.TempDir()
		p.write("f", []byte(content))
		batch, err := Scan([]string{"f"}, "", nil)
		p.must(err)
		ticket := batch.TakeTicket(state, "files")
		s := &Sender{Batch: batch, Progress: noProgress, Notice: func(string) {}, Sent: func(path string) { t.Errorf("%q counts as sent", path) }}
		err = s.Send(struct {
			io.Reader
			io.Writer
		}{strings.NewReader(olderNotes), io.Discard})
		ticket.Close()
		_, retrySafe := s.Outlook(err)
		if !errors.Is(err, errUncheckedRepeat) || retrySafe {
			t.Errorf("got %v, and retrySafe is %v", err, retrySafe)
		}
		if left := p.tree(state + "/sends"); len(left) > 0 {
			t.Errorf("the tickets %q would make the next send a repeat too", left)
		}
	}
}
