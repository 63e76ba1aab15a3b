package main

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/rig"
)

const bulk = 40_000

// A pair is the two ends of a stream, named for their roles on the link.
type pair struct{ initiator, target io.ReadWriter }

// oneWay returns the goodput in kB/s, from the first write to the last read.
func oneWay(from io.Writer, to io.Reader, size, writeSize int) (float64, error) {
	data, got := rig.Pattern(1, size), make([]byte, size)
	start := time.Now()
	written := make(chan error, 1)
	go func() {
		var err error
		for piece := range slices.Chunk(data, writeSize) {
			if _, err = from.Write(piece); err != nil {
				break
			}
		}
		written <- err
	}()
	if _, err := io.ReadFull(to, got); err != nil {
		return 0, err
	}
	rate := float64(size) / 1000 / time.Since(start).Seconds()
	if !bytes.Equal(got, data) {
		return 0, errors.Join(rig.ErrCorrupt, <-written)
	}
	return rate, <-written
}
