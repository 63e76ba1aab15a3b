package files

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
	"time"
)

// An entry is one file or folder.
type entry struct {
	path     string // below the destination
	folder   bool
	mode     uint32
	modified time.Time // zero if unknown
	size     int64
	hash     []byte // nil for a folder, and for a file from version 1
}

func (e entry) topLevel() bool { return !strings.Contains(e.path, "/") }

// An offer lists the entries of a batch, each folder before what it holds.
type offer struct {
	entries []entry
	index   map[string]int // by path
}

// add appends e under the given name, in the folder at the path parent or, if that is
// empty, at the top. It enforces the limits, for the sender and the receiver alike.
func (o *offer) add(parent, name string, e entry) (entry, error) {
	if err := checkName(name); err != nil {
		return e, err
	}
	e.path = path.Join(parent, name)
	switch _, taken := o.index[e.path]; {
	case taken:
		return e, fmt.Errorf("two files are named %q; send them one at a time", e.path)
	case len(o.entries) == maxEntries:
		return e, fmt.Errorf("there are over %d files and folders; send fewer, or pack them with tar", maxEntries)
	case len(e.path) > maxPath || strings.Count(e.path, "/") >= maxDepth:
		return e, fmt.Errorf("%.100q is over %d levels deep or %d bytes long; pack it with tar", e.path, maxDepth, maxPath)
	case e.size < 0 || e.size > maxSize:
		return e, fmt.Errorf("the size of %q is not from 0 to %d bytes; split it", e.path, int64(maxSize))
	}
	if o.index == nil {
		o.index = map[string]int{}
	}
	o.index[e.path] = len(o.entries)
	o.entries = append(o.entries, e)
	return e, nil
}

// title names the offer in a progress bar.
func (o *offer) title() string {
	for _, e := range o.entries[1:] {
		if e.topLevel() {
			return o.entries[0].path + " and more"
		}
	}
	return o.entries[0].path
}

func (o *offer) size() (total int64) {
	for _, e := range o.entries {
		total += e.size
	}
	return total
}

// folderBit is set in the mode of a folder on the wire.
const folderBit = 0o1000

// encode returns the entries and, if they are to be apart, their hashes. Compressed together,
// two equal hashes would show that two files are equal.
func (o *offer) encode(apart bool) (b, hashes []byte) {
	b = binary.AppendUvarint(nil, uint64(len(o.entries)))
	for _, e := range o.entries {
		parent, mode := 0, e.mode
		if !e.topLevel() {
			parent = o.index[path.Dir(e.path)] + 1
		}
		if e.folder {
			mode |= folderBit
		}
		name := path.Base(e.path)
		for _, n := range []int64{int64(parent), int64(mode), e.modified.Unix(), int64(e.modified.Nanosecond()), e.size, int64(len(name))} {
			b = binary.AppendUvarint(b, uint64(n))
		}
		if b = append(b, name...); apart {
			hashes = append(hashes, e.hash...)
		} else {
			b = append(b, e.hash...)
		}
	}
	return b, hashes
}

// readOffer reads what encode wrote. The offer has at least one entry.
func readOffer(r *bufio.Reader, apart bool) (*offer, error) {
	count, err := readNumber(r, 1, maxEntries)
	o := new(offer)
	for ; count > 0 && err == nil; count-- {
		err = o.readEntry(r, apart)
	}
	for _, e := range o.entries {
		if apart && err == nil {
			_, err = io.ReadFull(r, e.hash)
		}
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return o, err
}

func (o *offer) readEntry(r *bufio.Reader, apart bool) (err error) {
	number := func(least, most int64) (n int64) {
		if err == nil {
			n, err = readNumber(r, least, most)
		}
		return n
	}
	bytes := func(n int64) []byte {
		b := make([]byte, n)
		if err == nil {
			_, err = io.ReadFull(r, b)
		}
		return b
	}
	const maxSeconds = 1 << 40
	parent, mode := number(0, int64(len(o.entries))), number(0, folderBit|0o777)
	e := entry{folder: mode&folderBit != 0, mode: uint32(mode &^ folderBit)}
	e.modified = time.Unix(number(-maxSeconds, maxSeconds), number(0, int64(time.Second)-1))
	e.size = number(0, maxSize)
	name := string(bytes(number(1, maxName)))
	if !e.folder && apart {
		e.hash = make([]byte, sha256.Size)
	} else if !e.folder {
		e.hash = bytes(sha256.Size)
	}
	parentPath := ""
	switch {
	case err != nil:
		return err
	case e.folder && e.size != 0, parent > 0 && !o.entries[parent-1].folder:
		return errNotFiles
	case parent > 0:
		parentPath = o.entries[parent-1].path
	}
	_, err = o.add(parentPath, name, e)
	return err
}

// readNumber reads an unsigned LEB128 number as a two's complement one.
func readNumber(r *bufio.Reader, least, most int64) (int64, error) {
	var encoded []byte
	for len(encoded) < binary.MaxVarintLen64 {
		b, err := r.ReadByte()
		if errors.Is(err, io.EOF) {
			return 0, io.ErrUnexpectedEOF
		}
		if err != nil {
			return 0, err
		}
		encoded = append(encoded, b)
		if b < 0x80 { // Only a number's last byte lacks the top bit.
			break
		}
	}
	n, length := binary.Uvarint(encoded)
	if length <= 0 || int64(n) < least || int64(n) > most {
		return 0, errNotFiles
	}
	return int64(n), nil
}
