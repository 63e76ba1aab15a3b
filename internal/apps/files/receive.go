//go:build linux

package files

import (
	"bufio"
	"compress/flate"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

// notePeriod spaces the receiver's progress notes, each of which costs a frame.
const notePeriod = 500 * time.Millisecond

// A Receiver stores what peers send in one folder. It is safe for concurrent use.
type Receiver struct {
	Dir      string
	Force    bool // replace files, and take names that start with a dot
	Progress Progress
	Notice   func(message string)
	// Patience is how long a sender on a net.Conn may be silent. Zero means for ever.
	Patience time.Duration

	partials sync.Mutex // held while partial files are opened, listed or removed

	mu         sync.Mutex
	transfers  []*transfer   // oldest first
	applying   chan struct{} // holds a value while an Apply runs
	memory     memory
	memoryFile string
}

// An Origin is who sends, and what is to be done with that send.
type Origin struct {
	Peer   string // its ID
	Paired bool
	Stored func(path string) // is told of each file, whether it has arrived or was there already
	Apply  Apply             // may be nil
}

// An Apply acts on a whole batch. Its paths are those that the sender named. The sender is shown
// the end of what it writes to output.
type Apply func(paths []string, output io.Writer) error

// A transfer is the receiving end of one channel.
type transfer struct {
	*destination
	Origin
	ctx   context.Context
	in    *bufio.Reader
	notes io.Writer

	version int   // the sender's; zero before versionWithTickets
	send    *send // nil without a ticket or an Apply
	known   []string
	repeats bool   // the program has succeeded for an earlier try of this send
	output  string // what the program wrote at that try

	names  map[string]bool // that it has claimed; Receiver.mu guards it
	wanted atomic.Int32    // how many others wait for it
	ended  chan struct{}

	paths   []string // for Apply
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

// Receive stores one batch, and applies it. It tells the peer how that ended. The end of ctx ends
// a wait for another send, but not a read or a write.
func (r *Receiver) Receive(ctx context.Context, conn io.ReadWriter, from Origin) error {
	t := &transfer{Origin: from, ctx: ctx, names: map[string]bool{}, ended: make(chan struct{})}
	if c, ok := conn.(net.Conn); ok && r.Patience > 0 {
		conn = patientConn{c, r.Patience, &t.wanted}
	}
	t.in, t.notes = bufio.NewReaderSize(conn, maxLine), conn
	var err error
	if t.destination, err = r.openDestination(from.Peer); err != nil {
		_ = t.note(note{Error: "the receiver's folder cannot be used"}) // Its path is not the peer's business.
		return err
	}
	defer t.leave()
	defer t.close()
	defer t.sweep()
	switch err = t.run(); {
	case err == nil:
		_ = t.note(note{Have: t.have, Stored: true}) // They are stored, whether or not the sender hears of it.
		return nil
	case errors.Is(err, io.EOF):
		t.Notice("the peer closed the channel, and sent no file")
		return nil
	case errors.Is(err, io.ErrUnexpectedEOF):
		err = errors.New("the sender stopped before all had arrived; send it again")
	case errors.As(err, new(flate.CorruptInputError)):
		err = errNotFiles
	}
	_ = t.note(note{Stored: errors.Is(err, ErrProgramFailed), Error: text.Clean(err.Error(), maxError)}) // This fails too if the error was the channel's.
	return err
}

func (t *transfer) note(n note) error {
	if !t.greeted {
		t.greeted, n.Version, n.Known = true, version, t.known
	}
	t.notedAt = time.Now()
	return writeLine(t.notes, n)
}

func (t *transfer) run() error {
	h, err := readLine[header](t.in)
	if err == nil {
		err = t.begin(h)
	}
	for err == nil {
		if h.Batch {
			err = t.receiveBatch()
		} else {
			err = t.receivePlain(h)
		}
		switch {
		case err != nil:
			return err
		case h.Last || h.Batch:
			return t.finish()
		}
		if err = t.note(note{Have: t.have, Stored: true}); err == nil {
			h, err = readLine[header](t.in)
		}
		if errors.Is(err, io.EOF) {
			return t.finish()
		}
	}
	return err
}

// prepare waits for the offer's names, and plans it.
func (t *transfer) prepare(o *offer, batch bool) ([]plan, error) {
	if err := t.claim(o); err != nil {
		return nil, err
	}
	return t.plan(o, batch)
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
	plans, err := t.prepare(o, false)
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
	o, err := readOffer(in, t.version >= versionWithTickets)
	if err != nil {
		return err
	}
	plans, err := t.prepare(o, true)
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
		t.takeOver(p.path)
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
