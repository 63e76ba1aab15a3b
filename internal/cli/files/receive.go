package files

import (
	"bufio"
	"compress/flate"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/text"
)

// notePeriod spaces the receiver's progress notes, each of which costs a frame.
const notePeriod = 500 * time.Millisecond

// A Receiver stores what peers send in one folder, for one peer at a time.
type Receiver struct {
	Dir      string
	Force    bool // replace files, and take names that start with a dot
	Progress Progress
	Stored   func(path string) // is told of each file, whether it has arrived or was there already
	Notice   func(message string)

	// rejected are the files that were stored for the last batch, if Apply failed for it.
	// The same peer may correct them without Force.
	rejected   map[string]bool
	rejectedBy string
}

// An Apply acts on a whole batch. Its paths are those that the sender named.
type Apply func(paths []string) error

// A transfer is the receiving end of one channel.
type transfer struct {
	*destination
	in    *bufio.Reader
	notes io.Writer
	apply Apply

	paths   []string // for apply
	greeted bool     // a note has been sent
	have    int64
	show    func(int64)
	notedAt time.Time
}

// Prepare finds what would keep any file from being stored, before anyone taps. It also
// clears and reports unfinished files.
func (r *Receiver) Prepare() error {
	d, err := r.openDestination("")
	if err == nil {
		d.sweep()
		d.close()
	}
	return err
}

// Receive stores one batch from the peer with this ID, and calls apply unless that is
// nil. It tells the peer of a failure.
func (r *Receiver) Receive(conn io.ReadWriter, peer string, apply Apply) error {
	t := &transfer{in: bufio.NewReaderSize(conn, maxLine), notes: conn, apply: apply}
	var err error
	if t.destination, err = r.openDestination(peer); err == nil {
		defer t.close()
		defer t.sweep()
		err = t.run()
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("the sender stopped before all had arrived; send it again")
	} else if _, corrupt := errors.AsType[flate.CorruptInputError](err); corrupt {
		err = errNotFiles
	}
	if _, stored := errors.AsType[applyError](err); err != nil {
		told := err.Error()
		if t.destination == nil {
			told = "the receiver's folder cannot be used" // Its path is not the peer's business.
		}
		_ = t.note(note{Stored: stored, Error: text.Clean(told, maxError)}) // This fails too if the error was the channel's.
	}
	return err
}

func (t *transfer) note(n note) error {
	if !t.greeted {
		t.greeted, n.Version = true, version
	}
	t.notedAt = time.Now()
	return writeLine(t.notes, n)
}

func (t *transfer) run() error {
	for {
		h, err := readLine[header](t.in)
		switch {
		case errors.Is(err, io.EOF) && len(t.paths) == 0:
			return nil
		case errors.Is(err, io.EOF):
			return t.finish()
		case err != nil:
			return err
		case h.Batch:
			err = t.receiveBatch()
		default:
			err = t.receivePlain(h)
		}
		if err != nil {
			return err
		}
		if h.Last || h.Batch {
			return t.finish()
		}
		if err := t.note(note{Have: t.have, Stored: true}); err != nil {
			return err
		}
	}
}

// An applyError is the failure of an Apply, after everything was stored.
type applyError struct{ error }

func (t *transfer) finish() error {
	t.rejected = nil
	if t.apply != nil {
		if err := t.apply(t.paths); err != nil {
			t.rejected, t.rejectedBy = t.replaceable, t.peer
			return applyError{fmt.Errorf("the files were stored, but %w", err)}
		}
	}
	_ = t.note(note{Have: t.have, Stored: true}) // They are stored, whether or not the sender hears of it.
	return nil
}

func (t *transfer) receivePlain(h header) error {
	e := entry{mode: h.Mode, size: h.Size, hash: h.Hash}
	if h.Modified != 0 {
		e.modified = time.Unix(0, h.Modified)
	}
	o := new(offer)
	if _, err := o.add("", h.Name, e); err != nil {
		return err
	}
	if e.hash != nil && len(e.hash) != sha256.Size || len(t.paths) == maxEntries {
		return errNotFiles
	}
	plans, err := t.plan(o, false)
	if err == nil {
		err = t.note(note{})
	}
	if err != nil {
		return err
	}
	t.start(o, plans)
	return t.receiveFile(plans[0], func(w io.Writer) error {
		if err := t.copy(w, t.in, h.Size); err != nil {
			return err
		}
		if last, err := t.in.ReadByte(); err != nil && !errors.Is(err, io.EOF) {
			return err
		} else if last != '\n' {
			return io.ErrUnexpectedEOF
		}
		return nil
	})
}

func (t *transfer) receiveBatch() error {
	if err := t.note(note{}); err != nil {
		return err
	}
	// Only as much is expanded as the offer announces, and that must fit the free space.
	in := bufio.NewReader(flate.NewReader(t.in))
	o, err := readOffer(in)
	if err != nil {
		return err
	}
	plans, err := t.plan(o, true)
	if err != nil {
		return err
	}
	t.start(o, plans)
	if err := t.answerOffer(plans); err != nil {
		return err
	}
	for _, p := range plans {
		if p.folder {
			err = t.makeFolder(p.entry)
		} else {
			err = t.receiveFile(p, func(w io.Writer) error { return t.copy(w, in, p.size-p.start) })
		}
		if err != nil {
			return err
		}
	}
	return t.dateFolders(o)
}

// start notes what is about to arrive.
func (t *transfer) start(o *offer, plans []plan) {
	t.have, t.show = 0, t.Progress(o.title(), o.size())
	for _, p := range plans {
		if t.have += p.start; p.topLevel() {
			t.paths = append(t.paths, t.shownPath(p.path))
		}
	}
}

func (t *transfer) answerOffer(plans []plan) error {
	notes := t.notes
	defer func() { t.notes = notes }()
	answer := bufio.NewWriter(notes) // The note and the numbers share a packet.
	t.notes = answer
	_ = t.note(note{Have: t.have}) // The buffer keeps an error for Flush.
	for _, p := range plans {
		_, _ = answer.Write(binary.AppendUvarint(nil, uint64(p.start)))
	}
	return answer.Flush()
}

func (t *transfer) receiveFile(p plan, fill func(io.Writer) error) (err error) {
	if p.equal {
		err = fill(io.Discard)
	} else {
		err = t.store(p, fill)
	}
	if err == nil {
		t.Stored(t.shownPath(p.path))
	}
	return err
}

// copy moves exactly n bytes, and tells both users of the progress.
func (t *transfer) copy(w io.Writer, in io.Reader, n int64) error {
	for buf := make([]byte, pieceSize); n > 0; {
		got, readErr := in.Read(buf[:min(pieceSize, n)])
		if _, err := w.Write(buf[:got]); err != nil {
			return err
		}
		n, t.have = n-int64(got), t.have+int64(got)
		t.show(t.have)
		switch {
		case n == 0:
		case errors.Is(readErr, io.EOF):
			return io.ErrUnexpectedEOF
		case readErr != nil:
			return readErr
		}
		if time.Since(t.notedAt) >= notePeriod {
			_ = t.note(note{Have: t.have}) // If the channel has broken, first store what it had delivered.
		}
	}
	return nil
}
