package session

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// transfer moves size bytes in random pieces, with random pauses on both sides.
func transfer(t *testing.T, from, to *Stream, seed uint64, size int) {
	writing, reading := rand.New(rand.NewPCG(seed, 1)), rand.New(rand.NewPCG(seed, 2))
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(writing.Uint32())
	}
	var writer sync.WaitGroup
	defer writer.Wait()
	writer.Go(func() {
		for rest := data; len(rest) > 0; {
			n, err := from.Write(rest[:1+writing.IntN(min(len(rest), 9000))])
			if rest = rest[n:]; err != nil {
				t.Error(err)
				return
			}
			time.Sleep(time.Duration(writing.IntN(300)) * time.Millisecond)
		}
		from.CloseWrite()
		if err := from.Flush(t.Context()); err != nil {
			t.Error(err)
		}
	})
	var got bytes.Buffer
	var err error
	for err == nil {
		_, err = io.CopyN(&got, to, 1+reading.Int64N(20_000))
		time.Sleep(time.Duration(reading.IntN(8000)) * time.Millisecond)
	}
	if !errors.Is(err, io.EOF) || !bytes.Equal(got.Bytes(), data) {
		t.Errorf("got %d of %d bytes, then %v", got.Len(), size, err)
	}
}

// traffic runs streams in both directions at once, and checks that they are
// forgotten afterwards.
func traffic(t *testing.T, r *rand.Rand, a, b *device) {
	sa, sb := <-a.sessions, <-b.sessions
	var transfers sync.WaitGroup
	for range 1 + r.IntN(5) {
		s, peer := sa, b
		if r.IntN(2) == 0 {
			s, peer = sb, a
		}
		x, y := open(t, s, peer)
		seed, there, back := r.Uint64(), r.IntN(3)*r.IntN(30_000), r.IntN(3)*r.IntN(30_000)
		transfers.Go(func() { transfer(t, x, y, seed, there) })
		transfers.Go(func() { transfer(t, y, x, seed+1, back) })
	}
	transfers.Wait()
	for _, s := range []*Session{sa, sb} {
		s.mu.Lock()
		if len(s.streams.flows) > 0 || s.err != nil {
			t.Errorf("%d streams are left, with error %v", len(s.streams.flows), s.err)
		}
		s.mu.Unlock()
	}
}

func TestStreamsArriveWholeAtAnySpeed(t *testing.T) {
	for seed := range uint64(27) {
		miu, speed := []int{128, 249, 2175}[seed%3], []time.Duration{1000, 10_000, 50_000}[seed/3%3]
		t.Run(fmt.Sprintf("seed %d MIU %d at %d", seed, miu, speed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, b := newDevice(t), newDevice(t)
				if seed >= 18 {
					a, b = newLockStepDevice(t), newLockStepDevice(t)
				}
				tap(t, newAir(miu, speed), a, b)
				traffic(t, rand.New(rand.NewPCG(seed, 0)), a, b)
			})
		})
	}
}

func TestBreakIsNeverEndOfFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, air := newDevice(t), newDevice(t), newAir(249, 10_000)
		tap(t, air, a, b)
		x, y := open(t, <-a.sessions, b)
		_, err := x.Write(make([]byte, SendBuffer))
		must(t, err)
		x.CloseWrite()
		time.Sleep(100 * time.Millisecond)
		air.Cut()
		if got, err := io.ReadAll(y); len(got) == 0 || !errors.Is(err, link.ErrLost) {
			t.Errorf("read %d bytes, then %v", len(got), err)
		}
		if err := x.Flush(t.Context()); !errors.Is(err, link.ErrLost) {
			t.Errorf("Flush = %v", err)
		}
	})
}

func TestSilentPeerIsNoticedAndIdleOneIsNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, air := newDevice(t), newDevice(t), newAir(249, 1000)
		silentFrom := time.Now().Add(time.Minute)
		air.Filter = func(pdu []byte, _ bool) [][]byte {
			if time.Now().After(silentFrom) {
				return nil
			}
			return [][]byte{pdu}
		}
		tap(t, air, a, b)()
		if late := time.Since(silentFrom); late < 0 || late > secure.SilenceLimit+time.Second {
			t.Errorf("the link ended %v after the silence began", late)
		}
	})
}

func TestStreamLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newDevice(t), newDevice(t)
		tap(t, newAir(249, 10_000), a, b)
		s := <-a.sessions
		var last *Stream
		for range MaxStreams {
			last, _ = open(t, s, b)
		}
		if _, err := s.Open(Request{Name: "one-more"}); !errors.Is(err, ErrTooManyStreams) {
			t.Errorf("Open = %v", err)
		}
		last.Reset(Aborted)
		open(t, s, b)
	})
}

func TestFlushWaitsForTheReader(t *testing.T) {
	for want, reader := range map[error]func(*Stream){
		nil:           func(y *Stream) { _, _ = io.ReadAll(y) },
		ErrPeerClosed: (*Stream).CloseRead,
	} {
		synctest.Test(t, func(t *testing.T) {
			a, b := newDevice(t), newDevice(t)
			tap(t, newAir(249, 10_000), a, b)
			x, y := open(t, <-a.sessions, b)
			_, err := x.Write([]byte("data"))
			must(t, err)
			x.CloseWrite()
			start := time.Now()
			time.AfterFunc(time.Minute, func() { reader(y) })
			if err := x.Flush(t.Context()); !errors.Is(err, want) || time.Since(start) < time.Minute {
				t.Errorf("got %v after %v, want %v", err, time.Since(start), want)
			}
		})
	}
}

func TestAShortReplyWaitsForItsEnd(t *testing.T) {
	for name, c := range map[string]struct {
		size     int
		endAfter time.Duration // from the reply
		leaves   time.Duration // when the reply's first byte does
		withEnd  bool
	}{
		"the end follows at once": {64, endHold / 2, endHold / 2, true},
		"the end is late":         {64, 10 * endHold, endHold, false},
		"the reply fills packets": {1000, 10 * endHold, 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, b, air := newDevice(t), newDevice(t), newAir(249, 10_000)
				air.PerByte = 0
				tap(t, air, a, b)
				client, server := open(t, <-a.sessions, b)
				client.CloseWrite()
				time.Sleep(2 * ackDelay) // An acknowledgement that is due would take the reply with it.

				start := time.Now()
				_, err := server.Write(make([]byte, c.size))
				must(t, err)
				time.AfterFunc(c.endAfter, server.CloseWrite)
				_, err = client.Peek(t.Context())
				must(t, err)
				took := time.Since(start)
				defer client.lock()()
				if took != c.leaves || client.in.ended != c.withEnd {
					t.Errorf("the reply came after %v, with its end: %v", took, client.in.ended)
				}
			})
		})
	}
}
