package files

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/nfcsecd/nfcsecd/internal/text"
)

// Check finds what would keep paths from being sent, before anyone taps.
func Check(paths []string) error {
	seen := map[string]bool{}
	for _, path := range paths {
		f, h, err := open(path)
		if err != nil {
			return err
		}
		f.Close()
		if seen[h.Name] {
			return fmt.Errorf("two files are named %q; send them one at a time", h.Name)
		}
		seen[h.Name] = true
	}
	return nil
}

func open(path string) (*os.File, header, error) {
	info, err := os.Stat(path) // Look first, because opening a named pipe would block.
	if err == nil && !info.Mode().IsRegular() {
		return nil, header{}, fmt.Errorf("%q is not a regular file; pack a folder with tar, and use nfcsec connect for a pipe", path)
	}
	var f *os.File
	if err == nil {
		f, err = os.Open(path)
	}
	if err != nil {
		return nil, header{}, fmt.Errorf("cannot read %q: %w; check the path", path, errors.Unwrap(err))
	}
	h := header{Name: filepath.Base(path), Size: info.Size(), Mode: uint32(info.Mode().Perm())}
	if err := checkName(h.Name); err != nil {
		f.Close()
		return nil, h, err
	}
	return f, h, nil
}

// A Sender sends files, one after another. After an error the channel must be aborted.
type Sender struct {
	conn  io.Writer
	notes *bufio.Reader
}

// NewSender returns a sender on conn.
func NewSender(conn io.ReadWriter) *Sender { return &Sender{conn, bufio.NewReaderSize(conn, maxLine)} }

// Send returns nil once the peer has stored the file.
func (s *Sender) Send(path string, last bool, progress Progress) error {
	f, h, err := open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	h.Last = last
	if err := writeLine(s.conn, h); err != nil {
		return err
	}
	if _, err := s.next(h); err != nil {
		return err
	}
	have, written, stored := progress(h.Name, h.Size), make(chan error, 1), make(chan error, 1)
	go func() { written <- s.write(f, h) }()
	go func() {
		n, err := s.next(h)
		for ; err == nil; n, err = s.next(h) {
			if have(min(max(n.Have, 0), h.Size)); n.Stored {
				break
			}
		}
		stored <- err
	}()
	select {
	case err := <-stored:
		return err
	case err := <-written:
		if _, local := errors.AsType[*os.PathError](err); local || errors.Is(err, errChanged) {
			return err
		}
		return <-stored // If the channel broke, the peer may have said why.
	}
}

var errChanged = errors.New("it changed its size while it was sent; send a copy")

// write ends with the line feed that lets the peer keep the file.
func (s *Sender) write(f *os.File, h header) error {
	n, err := io.Copy(s.conn, io.LimitReader(f, h.Size))
	if err != nil {
		return err
	}
	if more, _ := f.Read(make([]byte, 1)); n < h.Size || more > 0 {
		return fmt.Errorf("%q: %w", f.Name(), errChanged)
	}
	_, err = io.WriteString(s.conn, "\n")
	return err
}

func (s *Sender) next(h header) (note, error) {
	n, err := readLine[note](s.notes)
	switch {
	case errors.Is(err, io.EOF):
		err = errNotFiles
	case n.Error != "":
		err = fmt.Errorf("the peer refused %q: %s", h.Name, text.Clean(n.Error, maxLine))
	}
	return n, err
}
