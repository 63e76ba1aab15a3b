// Package files moves files and folders over one channel, for nfcsec send and receive.
// Start with [Scan] or [Receiver]. docs/protocol.md gives the format.
//
// There are two forms. In the plain form each file has a header line of its own; that is
// all that version 1 has, and it is the quickest for one small file. In the batch form
// the sender offers everything at once, and then sends what is missing, compressed.
package files

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/nfcsecd/nfcsecd/internal/base/private"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

const (
	version = 3

	versionWithBatches = 2
	versionWithTickets = 3 // and with states in notes, and an offer's hashes at its end

	maxLine    = 4096
	maxName    = 255
	maxPath    = 2048 // below the destination
	maxDepth   = 32
	maxEntries = 10_000
	maxSize    = 1 << 40 // of one file

	// maxError keeps a note within maxLine, even if JSON escapes every byte. It also limits a piece of output.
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

	// These are in the first header. See Ticket.
	Version int      `json:"version,omitempty"`
	Ticket  string   `json:"ticket,omitempty"`
	Earlier []string `json:"earlier,omitempty"`
}

// A note is a line from the receiver: progress, success or an error. With both Stored and
// Error, the receiver's program has failed.
type note struct {
	Have   int64  `json:"have"`
	Stored bool   `json:"stored,omitempty"`
	Error  string `json:"error,omitempty"`
	State  state  `json:"state,omitempty"`
	Output string `json:"output,omitempty"` // a piece of what the program wrote; only with a State

	// These are in the first note.
	Version int      `json:"version,omitempty"`
	Known   []string `json:"known,omitempty"` // those of the earlier tickets that the receiver has seen
}

// A state says why a sender must wait.
type state string

const (
	busy     state = "busy"     // another send has the same names, or there are too many
	queued   state = "queued"   // all is stored, and the program runs for another send
	running  state = "running"  // all is stored, and the program has started
	repeated state = "repeated" // the program was started for an earlier ticket, and its verdict follows
)

// Progress is called when a file or a batch starts, and returns what to call with the
// number of its bytes that have arrived.
type Progress func(name string, size int64) (have func(int64))

// ErrProgramFailed matches the error of a send whose files were stored, on both sides.
var ErrProgramFailed = errors.New("the receiver's program failed")

// A verdictError is the failure of an Apply, in its words.
type verdictError string

func (e verdictError) Error() string { return string(e) }
func (verdictError) Unwrap() error   { return ErrProgramFailed }

var errNotFiles = errors.New("the peer does not speak the file protocol; run nfcsec send on one side and nfcsec receive on the other")

// These enclose the name of a partial file, which holds what has arrived of a file.
const partialPrefix, partialSuffix = ".nfcsec-", ".part"

func isPartialName(name string) bool {
	return strings.HasPrefix(name, partialPrefix) && strings.HasSuffix(name, partialSuffix)
}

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

// cause returns what went wrong, without the system call and the path.
func cause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return err
}

// StateFolder returns where the commands remember sends whose verdict is outstanding.
func StateFolder() string {
	if dir, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":"); dir != "" && os.Getenv("XDG_STATE_HOME") == "" {
		return dir
	}
	return cmp.Or(private.StateFolder(), filepath.Join(os.TempDir(), "nfcsec"))
}
