package vm

import (
	"io"
	"sync"
)

// maxKept is how much of each text a Result keeps.
const maxKept = 1 << 20

// tail keeps the last maxKept bytes written to it.
type tail struct{ data []byte }

func (t *tail) Write(b []byte) (int, error) {
	t.data = append(t.data, b...)
	t.data = t.data[max(0, len(t.data)-maxKept):]
	return len(b), nil
}

func (t *tail) String() string { return string(t.data) }

// transcript merges several streams.
type transcript struct {
	mu sync.Mutex
	tail
}

// tee returns a writer that records in t and passes on to w, which may be nil.
func (t *transcript) tee(w io.Writer) io.Writer {
	if w == nil {
		w = io.Discard
	}
	return lockedWriter{&t.mu, io.MultiWriter(&t.tail, w)}
}

type lockedWriter struct {
	mu *sync.Mutex
	w  io.Writer
}

func (l lockedWriter) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.w.Write(b)
}
