package call

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

const (
	maxCalls          = 16 // that one service answers at once
	maxCallsOfOnePeer = 4

	// lastWords is how long a call that has been stopped may still use its channel, to say why.
	lastWords = 3 * time.Second
)

var (
	errNoWords  = fault.New(fault.Refused, "the service takes no words; leave them out, or start nfcsec serve with --with-args")
	errStopping = fault.New(fault.Cancelled, "the service is stopping; call it again once it runs")
)

// A Channel is the server's end of one. Abort breaks it, and ends any Read or Write.
type Channel interface {
	io.ReadWriter
	Abort() error
}

// A Program is what runs for one call. Its methods may be called at the same time.
type Program interface {
	// Write gives the program input. It fails if the program reads no more.
	io.Writer
	// EndInput gives the program its end of file. Nothing else may do that.
	EndInput()
	// Wait returns once the program has ended, and all its output is written.
	Wait() (status int, _ error)
}

// A Starter starts a program. The end of ctx stops the program, and Wait then returns an error.
// Writes to stdout and stderr never fail.
type Starter func(ctx context.Context, words []string, stdout, stderr io.Writer) (Program, error)

// A Service answers the calls to one name. It is safe for concurrent use.
type Service struct {
	TakesWords bool
	Limit      time.Duration // on each call; zero means none

	mu    sync.Mutex
	calls map[string]int // by peer
	total int
}

// Answer serves one call, and tells the caller how it ended. It returns the program's status, even
// if the caller has gone. The channel must then be closed cleanly, so that the answer is delivered.
//
// The end of serving stops a call whose input has not ended. Any other is left to finish.
func (s *Service) Answer(serving context.Context, channel Channel, peer string, start Starter) (status int, _ error) {
	if err := s.enter(peer); err != nil {
		return 0, refuse(channel, err)
	}
	defer s.leave(peer)

	life, stop := context.WithCancelCause(context.WithoutCancel(serving))
	defer stop(nil)
	if s.Limit > 0 {
		tooSlow := fault.New(fault.Timeout, fmt.Sprintf("the call took over %v; allow more with --timeout on nfcsec serve", s.Limit))
		defer time.AfterFunc(s.Limit, func() { stop(tooSlow) }).Stop()
	}
	spare := context.AfterFunc(serving, func() { stop(errStopping) })
	defer spare()
	defer abortAfter(life, channel)()

	words, frames, err := s.readRequest(channel)
	if life.Err() != nil {
		err = context.Cause(life)
	}
	if err != nil {
		return 0, refuse(channel, err)
	}
	answer := newFrameWriter(channel, firstBytes(frame{kind: startedFrame}))
	program, err := start(life, words, outputWriter{answer, outputFrame}, outputWriter{answer, errorsFrame})
	if err != nil {
		return 0, refuse(channel, err)
	}
	go func() {
		if err := passInput(frames, program); err != nil {
			stop(fault.New(fault.Failed, "its input was cut off: "+err.Error()))
		} else if spare() {
			program.EndInput()
		}
	}()
	answer.flush()

	status, err = program.Wait()
	if err == nil {
		_ = answer.finish(frame{exitFrame, []byte{byte(status)}}) // The status stands whether or not the caller hears it.
		return status, nil
	}
	if life.Err() != nil {
		err = fault.Wrap("the program had started, and was stopped", context.Cause(life))
	}
	_ = answer.finish(encodeFailure(err))
	return 0, err
}

func (s *Service) enter(peer string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.calls[peer] == maxCallsOfOnePeer {
		return fault.New(fault.Limit, fmt.Sprintf("the service runs %d calls of this peer already; wait for one to end", maxCallsOfOnePeer))
	}
	if s.total == maxCalls {
		return fault.New(fault.Limit, fmt.Sprintf("the service runs %d calls already; wait for one to end", maxCalls))
	}
	if s.calls == nil {
		s.calls = map[string]int{}
	}
	s.calls[peer]++
	s.total++
	return nil
}

func (s *Service) leave(peer string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.total--
	s.calls[peer]--
	if s.calls[peer] == 0 {
		delete(s.calls, peer)
	}
}

// abortAfter aborts the channel lastWords after the end of life, unless cancel is called first.
// So a caller that neither reads nor writes cannot keep its place.
func abortAfter(life context.Context, channel Channel) (cancel func()) {
	answering, cancel := context.WithCancel(context.Background())
	context.AfterFunc(life, func() {
		select {
		case <-time.After(lastWords):
			_ = channel.Abort()
		case <-answering.Done():
		}
	})
	return cancel
}

func (s *Service) readRequest(channel io.Reader) (words []string, _ *frameReader, _ error) {
	first, frames, err := readFirst(channel)
	if err != nil {
		return nil, nil, err
	}
	if first.kind != wordsFrame {
		return nil, nil, errGarbled
	}
	words = decodeWords(first)
	if len(words) > 0 && !s.TakesWords {
		return nil, nil, errNoWords
	}
	return words, frames, nil
}

// refuse tells the caller why no program starts, and returns that reason.
func refuse(channel io.Writer, reason error) error {
	_, _ = channel.Write(firstBytes(encodeFailure(reason))) // The reason may be that the channel broke.
	return reason
}

// passInput returns nil only when it has read the frame that ends the input.
func passInput(frames *frameReader, program io.Writer) error {
	for {
		f, err := frames.next()
		switch {
		case err != nil:
			return err
		case f.kind == endFrame:
			return nil
		case f.kind != inputFrame:
			return errGarbled
		}
		_, _ = program.Write(f.body) // A program need not read all its input.
	}
}

// An outputWriter sends one of the program's outputs. Once the caller has gone it discards the
// rest, so that the program can finish.
type outputWriter struct {
	frames *frameWriter
	kind   kind
}

func (w outputWriter) Write(b []byte) (int, error) {
	_ = w.frames.sendData(w.kind, b)
	return len(b), nil
}
