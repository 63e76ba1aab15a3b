package files

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/text"
)

// needsVersion2 is the name in a header that version 1 must refuse. It does so for the
// slash, and shows the name.
const needsVersion2 = "a folder, which needs a newer nfcsec/"

const olderPeer = "the peer has an older nfcsec, so there is no compression or resuming, and it keeps no times and checks no hashes"

var errNoFolders = errors.New("the peer has an older nfcsec, which cannot receive folders; upgrade it, or pack the folder with tar")

// A Sender delivers a batch. After an error the channel must be aborted.
type Sender struct {
	*Batch
	Progress Progress
	Sent     func(path string) // is told of each path that was given to Scan, once the peer has stored it
	Notice   func(message string)

	conn  io.Writer
	notes *bufio.Reader
}

func (b *Batch) hasFolders() bool {
	return slices.ContainsFunc(b.entries, func(e entry) bool { return e.folder })
}

// fitsOpening reports whether the whole batch goes out without waiting for the peer.
func (b *Batch) fitsOpening() bool {
	return len(b.entries) == 1 && !b.entries[0].folder && b.entries[0].size <= smallFile
}

func (b *Batch) plainHeader(i int) header {
	e := b.entries[i]
	return header{Name: e.path, Size: e.size, Mode: e.mode, Last: i == len(b.entries)-1}
}

// Opening returns what must be written to the channel before Send. It fits socket.Early.
func (b *Batch) Opening() []byte {
	var out bytes.Buffer
	h, first := b.plainHeader(0), b.entries[0]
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
	first, err := s.nextNote(s.title())
	switch older := first.Version < version; {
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
	_, err := io.WriteString(s.conn, "\n")
	return err
}

func (s *Sender) sendBatch() error {
	out := newCompressor(s.conn)
	var starts []int64
	err := s.writeAndRead(func() error { return out.writeAndFlush(s.encode()) }, func() (err error) {
		starts, err = s.readStarts()
		return err
	})
	if err == nil {
		err = s.writeAndRead(func() error { return s.writeMissing(out, starts) }, func() error { return s.awaitStored(s.title(), s.size()) })
	}
	for i, e := range s.entries {
		if err == nil && e.topLevel() {
			s.Sent(s.sources[i].path)
		}
	}
	return err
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
	for i, e := range s.entries {
		if starts[i] < e.size {
			if err := s.sources[i].copyTo(out, e, starts[i]); err != nil {
				return err
			}
		}
	}
	return out.flush()
}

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

func (s *Sender) nextNote(name string) (note, error) {
	n, err := readLine[note](s.notes)
	switch reason := text.Clean(n.Error, maxLine); {
	case errors.Is(err, io.EOF):
		err = errNotFiles
	case reason != "" && n.Stored:
		err = fmt.Errorf("on the peer, %s", reason)
	case reason != "":
		err = fmt.Errorf("the peer refused %q: %s", name, reason)
	}
	return n, err
}
