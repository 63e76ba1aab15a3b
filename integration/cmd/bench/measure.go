package main

import (
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

const (
	bulk      = 40_000
	echoSize  = 32
	echoCount = 20
)

func milliseconds(since time.Time) float64 { return time.Since(since).Seconds() * 1000 }

// move sends checked bytes, and returns when the last has been read.
func move(from io.Writer, to io.Reader, size, writeSize int) error {
	data := testrig.Pattern(1, size)
	written := testrig.Background(func() error {
		for piece := range slices.Chunk(data, writeSize) {
			if _, err := from.Write(piece); err != nil {
				return err
			}
		}
		return nil
	})
	if err := testrig.Expect(io.LimitReader(to, int64(size)), data); err != nil {
		return err
	}
	return written()
}

// oneWay returns the goodput in kB/s, from the first write to the last read.
func oneWay(from io.Writer, to io.Reader, size, writeSize int) (float64, error) {
	start := time.Now()
	err := move(from, to, size, writeSize)
	return float64(size) / milliseconds(start), err
}

// bothWays returns the summed goodput, until both directions are done.
func bothWays(p pair, size, writeSize int) (float64, error) {
	start := time.Now()
	back := testrig.Background(func() error { return move(p.target, p.initiator, size, writeSize) })
	err := errors.Join(move(p.initiator, p.target, size, writeSize), back())
	return float64(2*size) / milliseconds(start), err
}

func roundTrip(p pair) error {
	return errors.Join(move(p.initiator, p.target, echoSize, echoSize), move(p.target, p.initiator, echoSize, echoSize))
}

// echoes returns round-trip times. A pause before each keeps it from falling
// into step with the link's own rhythm.
func echoes(p pair) (times []float64, err error) {
	for range echoCount {
		time.Sleep(rand.N(30 * time.Millisecond))
		start := time.Now()
		if err := roundTrip(p); err != nil {
			return nil, err
		}
		times = append(times, milliseconds(start))
	}
	return times, nil
}

// flood keeps a stream full until it is closed, and returns once it flows.
func flood(from io.Writer, to io.Reader, arrived func()) error {
	buf := make([]byte, 4096)
	go func() {
		for err := error(nil); err == nil; {
			_, err = from.Write(make([]byte, len(buf)))
		}
	}()
	_, err := io.ReadFull(to, buf)
	go func() {
		for _, err := to.Read(buf); err == nil; _, err = to.Read(buf) {
			arrived()
		}
	}()
	return err
}
