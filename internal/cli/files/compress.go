package files

import (
	"bufio"
	"compress/flate"
	"io"
)

// A compressor is a DEFLATE stream that is flushed after each piece, so that the receiver
// can store what has arrived when a channel breaks. DEFLATE leaves a block as it is if
// compressing it does not pay.
type compressor struct {
	out       *bufio.Writer // joins the small writes of one flush
	deflate   *flate.Writer
	unflushed int
}

func newCompressor(w io.Writer) *compressor {
	out := bufio.NewWriterSize(w, 2*pieceSize)
	deflate, _ := flate.NewWriter(out, flate.BestCompression) // It fails only for a bad level.
	return &compressor{out: out, deflate: deflate}
}

func (c *compressor) Write(b []byte) (int, error) {
	n, err := c.deflate.Write(b)
	if c.unflushed += n; err == nil && c.unflushed >= pieceSize {
		err = c.flush()
	}
	return n, err
}

func (c *compressor) writeAndFlush(b []byte) error {
	if _, err := c.Write(b); err != nil {
		return err
	}
	return c.flush()
}

func (c *compressor) flush() error {
	if c.unflushed == 0 {
		return nil
	}
	c.unflushed = 0
	if err := c.deflate.Flush(); err != nil {
		return err
	}
	return c.out.Flush()
}
