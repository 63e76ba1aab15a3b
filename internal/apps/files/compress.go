package files

import (
	"bufio"
	"bytes"
	"compress/flate"
	"encoding/binary"
	"io"
	"math"
	"slices"
)

// A compressor writes one DEFLATE stream, in parts that do not refer to each other. So the size
// of one file says nothing of another's content. It is flushed after about each piece, so that
// the receiver can store what has arrived when a channel breaks.
type compressor struct {
	out       *bufio.Writer // joins the small writes of one flush
	deflate   *flate.Writer
	packed    bytes.Buffer // what deflate has made of one piece
	unflushed int
	marked    bool // the last block lets the receiver's decompressor deliver all before it
}

func newCompressor(w io.Writer) *compressor {
	c := &compressor{out: bufio.NewWriterSize(w, 3*pieceSize), marked: true}
	c.deflate, _ = flate.NewWriter(&c.packed, flate.BestCompression) // It fails only for a bad level.
	return c
}

// nextPart forgets all that was written.
func (c *compressor) nextPart() { c.deflate.Reset(&c.packed) }

// Write leaves a piece as it is if compressing it does not pay.
func (c *compressor) Write(b []byte) (int, error) {
	for piece := range slices.Chunk(b, pieceSize) {
		c.packed.Reset()
		_, _ = c.deflate.Write(piece) // A buffer takes everything.
		_ = c.deflate.Flush()
		if c.packed.Len() < len(piece) {
			_, _ = c.out.Write(c.packed.Bytes()) // out keeps an error for flush.
			c.marked = true
		} else {
			c.store(piece)
		}
		if c.unflushed += len(piece); c.unflushed >= pieceSize {
			if err := c.flush(); err != nil {
				return 0, err
			}
		}
	}
	return len(b), nil
}

// writePlain writes a part that is not compressed at all.
func (c *compressor) writePlain(b []byte) {
	for piece := range slices.Chunk(b, math.MaxUint16) {
		c.store(piece)
	}
	c.nextPart()
}

// store writes a stored block (RFC 1951, 3.2.4). An empty one is the mark of a flush.
func (c *compressor) store(b []byte) {
	n := uint16(len(b))
	_, _ = c.out.Write(binary.LittleEndian.AppendUint16(binary.LittleEndian.AppendUint16([]byte{0}, n), ^n))
	_, _ = c.out.Write(b)
	c.marked = n == 0
}

func (c *compressor) flush() error {
	if !c.marked {
		c.store(nil)
	}
	c.unflushed = 0
	return c.out.Flush()
}
