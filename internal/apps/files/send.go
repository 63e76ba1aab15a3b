package files

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

// needsVersion2 is the name in a header that version 1 must refuse. It does so for the
// slash, and shows the name.
const needsVersion2 = "a folder, which needs a newer nfcsec/"

const olderPeer = "the peer has an older nfcsec, so there is no compression or resuming, and it keeps no times and checks no hashes"

// errUncheckedRepeat follows a success that an older receiver has repeated without looking at the files.
var errUncheckedRepeat = fault.New(fault.Failed, "an earlier try stored these files and the peer's program succeeded, but the peer is too old to check that the files are still there").
	Advise("check there, or run nfcsec send again, which stores them and runs the program a second time")

var errNoFolders = errors.New("the peer has an older nfcsec, which cannot receive folders; upgrade it, or pack the folder with tar")

// A Sender delivers a batch. After an error the channel must be aborted.
type Sender struct {
	*Batch
	Progress Progress
	Sent     func(path string) // is told of each path that was given to Scan, once the peer has stored it
	Notice   func(message string)

	conn  io.Writer
	notes *bufio.Reader

	peersVersion int         // zero until its first note, and for version 1
	state        state       // the last that the peer has reported
	wroteAll     atomic.Bool // the peer may have all that its program needs
	retries      bool        // the peer knows an earlier ticket
	output       text.Tail
}

// Output returns the end of what the peer's program wrote, as text that cannot drive a terminal.
func (s *Sender) Output() string { return s.output.String() }

// ErrRefused matches the error of a send that the peer did not store.
var ErrRefused = errors.New("the peer refused the send")

var stateNotices = map[state]string{
	busy:     "the peer is busy with another send; waiting for that to end",
	queued:   "the files are stored; waiting while the peer's program runs for another send",
	running:  "the files are stored, and the peer's program has started",
	repeated: "the peer has had this send already, and its program does not run again; this is that run's verdict",
}

func (b *Batch) hasFolders() bool {
	return slices.ContainsFunc(b.entries, func(e entry) bool { return e.folder })
}

// fitsOpening reports whether the whole batch goes out without waiting for the peer.
func (b *Batch) fitsOpening() bool {
	e := b.entries[0]
	nanoseconds := e.modified.UnixNano()
	timeFits := nanoseconds != 0 && time.Unix(0, nanoseconds).Equal(e.modified) // In a header, zero means unknown.
	return len(b.entries) == 1 && !e.folder && e.size <= smallFile && timeFits
}

func (b *Batch) plainHeader(i int) header {
	e := b.entries[i]
	return header{Name: e.path, Size: e.size, Mode: e.mode, Last: i == len(b.entries)-1}
}

// Opening returns what must be written to the channel before Send. It fits socket.Early.
func (b *Batch) Opening() []byte {
	var out bytes.Buffer
	h, first := b.plainHeader(0), b.entries[0]
	if h.Version = version; b.ticket != nil {
		h.Ticket, h.Earlier = b.ticket.id, b.ticket.earlier
	}
	if b.fitsOpening() {
		h.Modified, h.Hash = first.modified.UnixNano(), first.hash
		_ = writeLine(&out, h) // A buffer takes everything.
		return slices.Concat(out.Bytes(), b.sources[0].content, []byte("\n"))
	}
	if h.Batch = true; b.hasFolders() {
		h.Name = needsVersion2
	}
	_ = writeLine(&out, h)
	return out.Bytes()
}

// Send returns nil once the peer has stored everything, and its program has succeeded.
func (s *Sender) Send(conn io.ReadWriter) error {
	s.conn, s.notes = conn, bufio.NewReaderSize(conn, maxLine)
	s.wroteAll.Store(s.fitsOpening())
	err := s.send()
	if s.ticket == nil {
		return err
	}
	mayHaveStored := s.wroteAll.Load() && !errors.Is(err, ErrRefused)
	if err == nil || mayHaveStored {
		s.ticket.removeOverwritten()
	}
	// After a refusal, the ticket stays only if it stands for earlier ones, whose verdict is still to come.
	hasVerdict := err == nil || errors.Is(err, ErrProgramFailed) || errors.Is(err, errUncheckedRepeat)
	settled := hasVerdict || errors.Is(err, ErrRefused) && !s.retries
	if settled {
		s.ticket.Discard()
	}
	return err
}

// Unanswered tells the sender that it got no channel, and whether its opening may have arrived.
func (s *Sender) Unanswered(mayHaveArrived bool) {
	if s.wroteAll.Store(mayHaveArrived && s.fitsOpening()); !mayHaveArrived {
		s.ticket.Discard()
	}
}

// Outlook says after an error what the peer may have done, which may be nothing to speak of. It
// also says whether running the same command again is sure not to run a program twice.
func (s *Sender) Outlook(err error) (outlook string, retrySafe bool) {
	switch {
	case errors.Is(err, ErrProgramFailed), errors.Is(err, errUncheckedRepeat):
		return "", false
	case errors.Is(err, ErrRefused), errors.Is(err, errNoFolders):
		return "", true
	case s.state == running, s.state == repeated:
		outlook = "the files are stored, and the peer's program had started"
	case s.state == queued:
		outlook = "the files are stored, and the peer's program was next to run"
	case s.wroteAll.Load():
		outlook = "the peer may have stored the files and started its program"
	default:
		return "", true
	}
	switch {
	case s.ticket.problem != nil:
		return fmt.Sprintf("%s; sending again would run it again, since %v", outlook, s.ticket.problem), false
	case s.peersVersion == 0:
		return outlook + "; the same command does not run it twice, unless the peer's nfcsec is older", false
	case s.peersVersion < versionWithTickets:
		return outlook + "; its nfcsec is older, so sending again would run it again", false
	}
	return outlook + "; run the same command again to fetch the verdict, which does not run it twice", true
}

func (s *Sender) send() error {
	first, err := s.nextNote(s.title())
	switch older := s.peersVersion < versionWithBatches; {
	case s.state == repeated && err == nil: // Only an older receiver gives a success before it has looked at the files.
		return errUncheckedRepeat
	case older && first.Error != "" && s.hasFolders():
		return errNoFolders
	case err != nil:
		return err
	case older && s.hasFolders():
		return errNotFiles
	case older:
		s.Notice(olderPeer)
		return s.sendPlain()
	case s.fitsOpening():
		return s.sendPlain()
	}
	return s.sendBatch()
}

// sendPlain sends the files one by one. The first header has been answered.
func (s *Sender) sendPlain() error {
	for i, e := range s.entries {
		if i > 0 {
			if err := s.writeAndRead(func() error { return writeLine(s.conn, s.plainHeader(i)) }, func() error {
				_, err := s.nextNote(e.path)
				return err
			}); err != nil {
				return err
			}
		}
		if err := s.writeAndRead(func() error { return s.writePlain(i) }, func() error { return s.awaitStored(e.path, e.size) }); err != nil {
			return err
		}
		s.Sent(s.sources[i].path)
	}
	return nil
}

// writePlain ends with the line feed that lets the peer keep the file.
func (s *Sender) writePlain(i int) error {
	if s.fitsOpening() {
		return nil
	}
	if err := s.sources[i].copyTo(s.conn, s.entries[i], 0); err != nil {
		return err
	}
	s.wroteAll.Store(i == len(s.entries)-1)
	_, err := io.WriteString(s.conn, "\n")
	return err
}

func (s *Sender) sendBatch() error {
	out := newCompressor(s.conn)
	var starts []int64
	err := s.writeAndRead(func() error { return s.writeOffer(out) }, func() (err error) {
		starts, err = s.readStarts()
		return err
	})
	if err == nil {
		err = s.writeAndRead(func() error { return s.writeMissing(out, starts) }, func() error { return s.awaitStored(s.title(), s.size()) })
	}
	if err == nil {
		s.reportSent()
	}
	return err
}

func (s *Sender) reportSent() {
	for i, e := range s.entries {
		if e.topLevel() {
			s.Sent(s.sources[i].path)
		}
	}
}

func (s *Sender) writeOffer(out *compressor) error {
	s.wroteAll.Store(true) // The peer may have every byte already.
	entries, hashes := s.encode(s.peersVersion >= versionWithTickets)
	if s.peersVersion < versionWithTickets {
		entries, hashes = nil, entries
	}
	if _, err := out.Write(entries); err != nil {
		return err
	}
	out.writePlain(hashes)
	return out.flush()
}

// readStarts returns how many bytes of each entry the peer has already.
func (s *Sender) readStarts() (starts []int64, err error) {
	if _, err = s.nextNote(s.title()); err != nil {
		return nil, err
	}
	var had int64
	for _, e := range s.entries {
		n, err := readNumber(s.notes, 0, e.size)
		if err != nil {
			return nil, err
		}
		starts, had = append(starts, n), had+n
	}
	if had > 0 {
		s.Notice(fmt.Sprintf("the peer has %d of the %d bytes already", had, s.size()))
	}
	return starts, nil
}

func (s *Sender) writeMissing(out *compressor, starts []int64) error {
	var missing int64
	for i, e := range s.entries {
		missing += e.size - starts[i]
	}
	s.wroteAll.Store(missing == 0)
	counted := writerFunc(func(b []byte) (int, error) {
		missing -= int64(len(b))
		s.wroteAll.Store(missing == 0)
		return out.Write(b)
	})
	for i, e := range s.entries {
		if starts[i] < e.size {
			out.nextPart()
			if err := s.sources[i].copyTo(counted, e, starts[i]); err != nil {
				return err
			}
		}
	}
	return out.flush()
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(b []byte) (int, error) { return f(b) }

// writeAndRead runs the two side by side. If the write fails because the channel broke,
// the peer may have said why, so the read's error is the one to return.
func (s *Sender) writeAndRead(write, read func() error) error {
	written, answered := make(chan error, 1), make(chan error, 1)
	go func() { written <- write() }()
	go func() { answered <- read() }()
	select {
	case err := <-answered:
		if err != nil {
			return err
		}
		if own, ok := errors.AsType[sourceError](<-written); ok {
			return own
		}
		return nil
	case err := <-written:
		if own, ok := errors.AsType[sourceError](err); ok {
			return own
		}
		return <-answered
	}
}

func (s *Sender) awaitStored(name string, size int64) error {
	for show := s.Progress(name, size); ; {
		n, err := s.nextNote(name)
		if err != nil {
			return err
		}
		if show(min(max(n.Have, 0), size)); n.Stored {
			return nil
		}
	}
}

// nextNote passes over the notes that only say why the sender must wait.
func (s *Sender) nextNote(name string) (note, error) {
	for {
		n, err := readLine[note](s.notes)
		if err == nil && n.Version > 0 && s.peersVersion == 0 {
			if s.peersVersion, s.retries = n.Version, len(n.Known) > 0; s.ticket != nil && (n.Error == "" || len(n.Known) > 0) {
				s.ticket.replaceEarlier(n.Known)
			}
		}
		_, _ = s.output.Write([]byte(n.Output)) // A Tail takes everything.
		switch reason := text.Clean(n.Error, maxLine); {
		case errors.Is(err, io.EOF) && s.peersVersion > 0:
			return n, errors.New("the receiver closed the channel without a verdict")
		case errors.Is(err, io.EOF):
			return n, errNotFiles
		case err != nil:
			return n, err
		case reason != "" && n.Stored:
			return n, verdictError("on the peer, " + reason)
		case reason != "":
			return n, fmt.Errorf("the peer refused %q: %s%.0w", name, reason, ErrRefused)
		case n.State == "":
			return n, nil
		case n.State != s.state && stateNotices[n.State] != "":
			s.state = n.State
			s.Notice(stateNotices[n.State])
		}
	}
}
