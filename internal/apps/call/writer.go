package call

import (
	"bufio"
	"compress/flate"
	"io"
	"slices"
	"time"
)

// flushDelay is how long a frame waits for more to be compressed with. A program that writes a
// line at a time then costs little more than one that writes all at once.
const flushDelay = 20 * time.Millisecond

// A frameWriter compresses the frames of one direction. It is safe for concurrent use, and its errors stick.
type frameWriter struct {
	locked   chan struct{} // holds a value during a write; testing/synctest cannot wait for a mutex
	channel  *bufio.Writer // joins the compressor's small writes
	deflate  *flate.Writer
	flushDue *time.Timer // nil while nothing waits for a flush
}

// newFrameWriter writes nothing yet. The bytes of prefix go out as they are, before the first frame.
func newFrameWriter(channel io.Writer, prefix []byte) *frameWriter {
	w := &frameWriter{locked: make(chan struct{}, 1), channel: bufio.NewWriterSize(channel, maxBody)}
	_, _ = w.channel.Write(prefix)                                      // It fits the buffer.
	w.deflate, _ = flate.NewWriter(w.channel, flate.DefaultCompression) // It fails only for a bad level.
	return w
}

func (w *frameWriter) lock()   { w.locked <- struct{}{} }
func (w *frameWriter) unlock() { <-w.locked }

// send writes a frame, which leaves within flushDelay.
func (w *frameWriter) send(f frame) error {
	w.lock()
	defer w.unlock()
	if w.flushDue == nil {
		w.flushDue = time.AfterFunc(flushDelay, w.flush)
	}
	_, err := w.deflate.Write(f.encode())
	return err
}

// flush sends what waits. An error shows at a later frame.
func (w *frameWriter) flush() {
	w.lock()
	defer w.unlock()
	if w.flushDue != nil {
		w.cancelFlush()
		_ = w.deflate.Flush()
	}
	_ = w.channel.Flush()
}

// finish sends the last frame at once.
func (w *frameWriter) finish(last frame) error {
	w.lock()
	defer w.unlock()
	w.cancelFlush()
	_, _ = w.deflate.Write(last.encode()) // Close repeats an error.
	if err := w.deflate.Close(); err != nil {
		return err
	}
	return w.channel.Flush()
}

func (w *frameWriter) cancelFlush() {
	if w.flushDue != nil {
		w.flushDue.Stop()
		w.flushDue = nil
	}
}

// sendData sends any number of bytes in frames of one kind.
func (w *frameWriter) sendData(k kind, data []byte) error {
	for body := range slices.Chunk(data, maxBody) {
		if err := w.send(frame{k, body}); err != nil {
			return err
		}
	}
	return nil
}
