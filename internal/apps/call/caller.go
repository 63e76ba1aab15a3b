package call

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// MaxOpeningInput is how much input keeps an opening within socket.MaxEarly, whatever its words.
const MaxOpeningInput = 1536

// Opening returns what must be written to the channel before [Caller.Run]. It holds the words, and
// the start of the input if that is at hand. With last, the input ends there.
func Opening(words []string, input []byte, last bool) ([]byte, error) {
	if slices.ContainsFunc(words, func(word string) bool { return strings.Contains(word, "\x00") }) {
		return nil, fault.New(fault.BadRequest, "a word has a NUL byte; send such data as input")
	}
	request := encodeWords(words)
	if len(request.body) > maxWords {
		return nil, fault.New(fault.TooLong, fmt.Sprintf("the words take %d bytes, and a call allows %d; send long data as input", len(request.body), maxWords))
	}
	var opening bytes.Buffer // It takes everything, so no write below can fail.
	w := newFrameWriter(&opening, firstBytes(request))
	_ = w.sendData(inputFrame, input)
	if last {
		_ = w.finish(frame{kind: endFrame})
	} else {
		w.flush()
	}
	return opening.Bytes(), nil
}

// A Caller is the calling end of one call.
type Caller struct {
	Stdin          io.Reader // the rest of the input; nil if the opening has ended the input
	Stdout, Stderr io.Writer

	started, refused, inputEnded atomic.Bool
	stoppedThere                 atomic.Bool // the server has said why the program gives no status
}

// Run returns the program's exit status, once all its output has been written. After an error the
// channel must be aborted. Run does not wait for a read of Stdin that is under way.
func (c *Caller) Run(channel io.ReadWriter) (status int, _ error) {
	unreadable := make(chan error, 1)
	if c.Stdin == nil {
		c.inputEnded.Store(true)
	} else {
		go func() {
			if err := c.sendInput(channel); err != nil {
				unreadable <- err
			}
		}()
	}
	type answer struct {
		status int
		err    error
	}
	answered := make(chan answer, 1)
	go func() {
		status, err := c.readAnswer(channel)
		answered <- answer{status, err}
	}()
	select {
	case a := <-answered:
		return a.status, a.err
	case err := <-unreadable:
		return 0, err
	}
}

// sendInput returns only an error of Stdin. If the channel takes no more, the answer says why.
func (c *Caller) sendInput(channel io.Writer) error {
	w := newFrameWriter(channel, nil)
	buffer := make([]byte, maxBody)
	for {
		n, err := c.Stdin.Read(buffer)
		channelIsOpen := w.sendData(inputFrame, buffer[:n]) == nil
		switch {
		case !channelIsOpen:
			return nil
		case errors.Is(err, io.EOF):
			c.inputEnded.Store(true)
			_ = w.finish(frame{kind: endFrame})
			return nil
		case err != nil:
			return err
		}
	}
}

func (c *Caller) readAnswer(channel io.Reader) (status int, _ error) {
	first, frames, err := readFirst(channel)
	switch {
	case err != nil:
		return 0, err
	case first.kind == failureFrame:
		c.refused.Store(true)
		return 0, decodeFailure(first)
	case first.kind != startedFrame:
		return 0, errGarbled
	}
	c.started.Store(true)
	for {
		f, err := frames.next()
		if err != nil {
			return 0, err
		}
		switch f.kind {
		case outputFrame:
			_, err = c.Stdout.Write(f.body)
		case errorsFrame:
			_, err = c.Stderr.Write(f.body)
		case exitFrame:
			return int(f.body[0]), nil
		case failureFrame:
			c.stoppedThere.Store(true)
			err = decodeFailure(f)
		default:
			err = errGarbled
		}
		if err != nil {
			return 0, err
		}
	}
}

// Started reports whether the server has said that the program runs.
func (c *Caller) Started() bool { return c.started.Load() }

// Outlook says after an error of Run what has become of the program, unless that error says so. It
// also says whether the program is sure not to have started.
func (c *Caller) Outlook(err error) (outlook string, retrySafe bool) {
	const check = "; check there before you call it again"
	switch {
	case c.refused.Load():
		return "", true
	case c.stoppedThere.Load(), errors.Is(err, errNotACall):
		return "", false
	case !c.started.Load():
		return "the program may have started" + check, false
	case c.inputEnded.Load():
		return "the program had started, and is left to finish if all its input had arrived" + check, false
	}
	return "the program had started, and is stopped since its input had not ended" + check, false
}
