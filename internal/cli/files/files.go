// Package files moves files over one channel, for nfcsec send and receive.
// docs/protocol.md gives the format.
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
	maxLine = 4096
	maxName = 255
)

// A header announces a file.
type header struct {
	Name string `json:"name"`
	Size int64  `json:"size"`
	Mode uint32 `json:"mode"`
	Last bool   `json:"last,omitempty"` // so that the devices may part once it is stored
}

// A note is a line from the receiver: progress, success or an error.
type note struct {
	Have   int64  `json:"have"`
	Stored bool   `json:"stored,omitempty"`
	Error  string `json:"error,omitempty"`
}

// Progress is called when a file starts, and returns what to call with the
// number of its bytes that have arrived.
type Progress func(name string, size int64) (have func(int64))

var errNotFiles = errors.New("the peer does not speak the file protocol; run nfcsec send on one side and nfcsec receive on the other")

// checkName admits only one printable path element.
func checkName(name string) error {
	if name == "" || name == "." || name == ".." || strings.Contains(name, "/") || text.Clean(name, maxName) != name {
		return fmt.Errorf("the file name %.100q is not 1 to %d bytes of printable text without a slash; rename the file", name, maxName)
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
