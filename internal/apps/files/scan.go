package files

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

const (
	// StandardInput is the path that stands for it.
	StandardInput = "-"

	// A file up to this size is read only once, and goes out with its header if it is alone.
	smallFile = 1024
)

// A Batch is what one nfcsec send is to deliver.
type Batch struct {
	offer
	sources []source // by entry
	ticket  *Ticket  // may be nil

	// LeftOut are the links and special files that were found inside folders.
	LeftOut []string
}

// A source says where an entry's bytes are.
type source struct {
	path    string
	content []byte // nil if they are read from path again, or from the spool
	spool   *spool
}

// Scan reads and hashes all that is to be sent, and so finds every mistake before anyone
// taps. A name, if given, replaces that of the one path, which may then be a pipe.
func Scan(paths []string, name string, stdin *os.File) (*Batch, error) {
	if name != "" && len(paths) > 1 {
		return nil, errors.New("--name fits only one file; send the others separately")
	}
	b := new(Batch)
	for _, path := range paths {
		if err := b.addArgument(path, name, stdin); err != nil {
			return nil, err
		}
	}
	return b, nil
}

func (b *Batch) addArgument(path, name string, stdin *os.File) error {
	if path == StandardInput {
		if name == "" {
			return errors.New("standard input has no name; give it one with --name")
		}
		return b.addStream(path, name, stdin)
	}
	info, err := os.Stat(path) // Look first, because opening a named pipe would block.
	switch {
	case err != nil:
		return cannotRead(path, err)
	case info.IsDir(), info.Mode().IsRegular():
		return b.addPath("", cmp.Or(name, baseName(path)), path, info)
	case name == "":
		return fmt.Errorf("%q is neither a file nor a folder; to send what can be read from it, add --name", path)
	}
	f, err := os.Open(path)
	if err != nil {
		return cannotRead(path, err)
	}
	defer f.Close()
	return b.addStream(path, name, f)
}

// baseName returns the last element of path, or for "." and ".." the folder's real name.
func baseName(path string) string {
	base := filepath.Base(path)
	if base != "." && base != ".." {
		return base
	}
	if !filepath.IsAbs(path) {
		here, _ := os.Getwd() // Without it the name stays as it is, and is refused.
		path = here + "/" + path
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return filepath.Base(resolved)
	}
	return base
}

func cannotRead(path string, err error) error {
	if path == StandardInput {
		return fmt.Errorf("cannot read standard input: %w", cause(err))
	}
	return fmt.Errorf("cannot read %q: %w; check the path and its rights", path, cause(err))
}

func (b *Batch) addSource(parent, name string, e entry, s source) (entry, error) {
	b.sources = append(b.sources, s)
	return b.add(parent, name, e)
}

// addStream adds what can be read only once. It may be a secret, so only its owner will
// be able to read it.
func (b *Batch) addStream(path, name string, r io.Reader) error {
	if err := checkName(name); err != nil {
		return err
	}
	s, hash := source{path: path}, sha256.New()
	held := make([]byte, maxHeld) // Only the pages that are filled cost memory.
	r = io.TeeReader(io.LimitReader(r, maxSize+1), hash)
	n, err := io.ReadFull(r, held)
	size := int64(n)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		s.content, err = held[:n], nil
	} else if err == nil {
		if s.spool, err = newSpool(); err != nil {
			return err
		}
		size, err = io.Copy(s.spool.writer(), io.MultiReader(bytes.NewReader(held), r))
	}
	if _, own := errors.AsType[sourceError](err); own {
		return err
	} else if err != nil {
		return cannotRead(path, err)
	}
	_, err = b.addSource("", name, entry{mode: 0o600, modified: time.Now(), size: size, hash: hash.Sum(nil)}, s)
	return err
}

func (b *Batch) addPath(parent, name, path string, info fs.FileInfo) (err error) {
	e, s := entry{folder: info.IsDir(), mode: uint32(info.Mode().Perm()), modified: info.ModTime(), size: info.Size()}, source{path: path}
	if e.folder {
		e.size = 0
	} else if e.size <= maxSize { // Otherwise it is refused below, unread.
		if e.size, e.hash, s.content, err = hashFile(path); err != nil {
			return cannotRead(path, err)
		}
	}
	if e, err = b.addSource(parent, name, e, s); err != nil || !e.folder {
		return err
	}
	return b.addContents(e.path, path)
}

func (b *Batch) addContents(parent, folder string) error {
	children, err := os.ReadDir(folder)
	if err != nil {
		return cannotRead(folder, err)
	}
	for _, child := range children {
		path := strings.TrimSuffix(folder, "/") + "/" + child.Name()
		switch info, err := child.Info(); {
		case err != nil:
			return cannotRead(path, err)
		case !info.IsDir() && !info.Mode().IsRegular():
			b.LeftOut = append(b.LeftOut, path)
		default:
			if err := b.addPath(parent, child.Name(), path, info); err != nil {
				return err
			}
		}
	}
	return nil
}

// openFile does not block if the file has been replaced by a named pipe.
func openFile(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
}

// hashFile goes by what it can read, since files in /proc and /sys give a false size. It
// returns the content too if the file is small.
func hashFile(path string) (size int64, sum, content []byte, err error) {
	f, err := openFile(path)
	if err != nil {
		return 0, nil, nil, err
	}
	defer f.Close()
	if content, err = io.ReadAll(io.LimitReader(f, smallFile+1)); err != nil {
		return 0, nil, nil, err
	}
	hash := sha256.New()
	if size, err = io.Copy(hash, io.MultiReader(bytes.NewReader(content), f)); size > smallFile {
		content = nil
	}
	return size, hash.Sum(nil), content, err
}

// A sourceError is a failure on the sender's own side, which the peer cannot explain.
type sourceError struct{ error }

func (s source) open() (io.ReadCloser, error) {
	if s.spool != nil {
		return io.NopCloser(s.spool.reader()), nil
	}
	return openFile(s.path)
}

// copyTo writes the bytes of e from an offset on. If the file is no longer what was
// hashed, it fails before it has written the last of them.
func (s source) copyTo(w io.Writer, e entry, from int64) error {
	if s.content != nil {
		_, err := w.Write(s.content[from:])
		return err
	}
	f, err := s.open()
	if err != nil {
		return sourceError{cannotRead(s.path, err)}
	}
	defer f.Close()
	hash, buf := sha256.New(), make([]byte, pieceSize)
	for at := int64(0); at < e.size; at += pieceSize {
		piece := buf[:min(pieceSize, e.size-at)]
		_, err := io.ReadFull(f, piece)
		hash.Write(piece)
		switch last := at+pieceSize >= e.size; {
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), err == nil && last && !bytes.Equal(hash.Sum(nil), e.hash):
			return sourceError{fmt.Errorf("%q changed after the command started, so it was not stored; send it again, or send a copy", s.path)}
		case err != nil:
			return sourceError{cannotRead(s.path, err)}
		}
		if skip := max(0, from-at); skip < int64(len(piece)) {
			if _, err := w.Write(piece[skip:]); err != nil {
				return err
			}
		}
	}
	return nil
}
