// Package files moves files and folders over one channel, for nfcsec send and receive.
// Start with [Scan] or [Receiver]. docs/protocol.md gives the format.
//
// There are two forms. In the plain form each file has a header line of its own; that is
// all that version 1 has, and it is the quickest for one small file. In the batch form
// the sender offers everything at once, and then sends what is missing, compressed.
package files

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/text"
)

const (
	version = 2

	maxLine    = 4096
	maxName    = 255
	maxPath    = 2048 // below the destination
	maxDepth   = 32
	maxEntries = 10_000
	maxSize    = 1 << 40 // of one file

	// maxError keeps a note within maxLine, even if JSON escapes every byte.
	maxError = 600

	// pieceSize is how much is read, written or compressed at a time.
	pieceSize = 4096
)

// A header announces a file in the plain form, or asks for the batch form. A receiver of
// version 1 ignores all but its first four fields.
type header struct {
	Name string `json:"name"`
	Size int64  `json:"size"`
	Mode uint32 `json:"mode"`
	Last bool   `json:"last,omitempty"` // so that the devices may part once it is stored

	Modified int64  `json:"time,omitempty"` // in nanoseconds since 1970
	Hash     []byte `json:"sha256,omitempty"`
	Batch    bool   `json:"batch,omitempty"`
}

// A note is a line from the receiver: progress, success or an error. With both Stored and
// Error, the receiver's program has failed.
type note struct {
	Have    int64  `json:"have"`
	Stored  bool   `json:"stored,omitempty"`
	Error   string `json:"error,omitempty"`
	Version int    `json:"version,omitempty"` // in the first
}

// Progress is called when a file or a batch starts, and returns what to call with the
// number of its bytes that have arrived.
type Progress func(name string, size int64) (have func(int64))

var errNotFiles = errors.New("the peer does not speak the file protocol; run nfcsec send on one side and nfcsec receive on the other")

// checkName admits only one printable path element.
func checkName(name string) error {
	if name == "" || name == "." || name == ".." || strings.Contains(name, "/") || text.Clean(name, maxName) != name {
		return fmt.Errorf("the file name %.100q is not 1 to %d bytes of printable text without a slash; rename the file", name, maxName)
	}
	if isPartialName(name) {
		return fmt.Errorf("%q is named like an unfinished transfer; remove or rename it", name)
	}
	return nil
}

func writeLine[T header | note](w io.Writer, v T) error { return json.NewEncoder(w).Encode(v) }

// readLine returns io.EOF only if nothing of a line has come.
func readLine[T header | note](r *bufio.Reader) (v T, err error) {
	line, err := r.ReadSlice('\n')
	switch {
	case errors.Is(err, bufio.ErrBufferFull), errors.Is(err, io.EOF) && len(line) > 0, err == nil && json.Unmarshal(line, &v) != nil:
		return v, errNotFiles
	}
	return v, err
}
