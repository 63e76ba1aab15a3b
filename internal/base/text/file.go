package text

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns a file's text as UTF-8, with LF at the ends of its lines. The file may be UTF-8,
// or UTF-16 with a byte-order mark. An error names the line, and never quotes the text.
func Decode(raw []byte) ([]byte, error) {
	plain, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), raw)
	if err != nil {
		return nil, err
	}
	plain = bytes.ReplaceAll(plain, []byte("\r\n"), []byte("\n"))
	plain = bytes.ReplaceAll(plain, []byte("\r"), []byte("\n"))
	lineAt := func(offset int) int { return 1 + bytes.Count(plain[:offset], []byte("\n")) }
	if zero := bytes.IndexByte(plain, 0); zero >= 0 {
		return nil, fmt.Errorf("line %d: the text has a zero byte, as UTF-16 with no byte-order mark does; save the file as UTF-8", lineAt(zero))
	}
	// The decoder writes U+FFFD for damaged UTF-16. Only in valid UTF-8 is that character the author's own.
	if damage := bytes.IndexRune(plain, utf8.RuneError); damage >= 0 && !utf8.Valid(raw) {
		return nil, fmt.Errorf("line %d: the text is neither UTF-8 nor UTF-16; save the file as UTF-8", lineAt(damage))
	}
	return plain, nil
}

// Read decodes all of a file that may have at most limit bytes.
func Read(in io.Reader, limit int) ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(in, int64(limit)+1))
	defer clear(raw)
	if err != nil {
		return nil, withoutPath(err)
	}
	if len(raw) > limit {
		return nil, fmt.Errorf("the file has over %d bytes", limit)
	}
	return Decode(raw)
}

// Open opens a file that a user has named. The path - is standard input, which done leaves open.
func Open(path string) (in *os.File, done func(), err error) {
	if path == "-" {
		return os.Stdin, func() {}, nil
	}
	in, err = os.Open(path)
	return in, func() { in.Close() }, withoutPath(err)
}

// ReadFile is Open and then Read.
func ReadFile(path string, limit int) ([]byte, error) {
	in, done, err := Open(path)
	if err != nil {
		return nil, err
	}
	defer done()
	return Read(in, limit)
}

// withoutPath takes the path out of an error, since a user may have given a secret in place of its file.
func withoutPath(err error) error {
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		return failure.Err
	}
	return err
}
