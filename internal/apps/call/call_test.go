package call

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/socket"
)

// A function stands for a program. A read of its input fails once it is stopped.
type function func(words []string, stdin io.Reader, stdout, stderr io.Writer) int

type running struct {
	*io.PipeWriter
	wait func() (int, error)
}

func (r running) EndInput()          { r.Close() }
func (r running) Wait() (int, error) { return r.wait() }

func (f function) start(ctx context.Context, words []string, stdout, stderr io.Writer) (Program, error) {
	stdin, input := io.Pipe()
	context.AfterFunc(ctx, func() { input.CloseWithError(context.Cause(ctx)) })
	return running{input, func() (int, error) {
		defer stdin.Close()
		status := f(words, stdin, stdout, stderr)
		return status, context.Cause(ctx)
	}}, nil
}

func echo(words []string, stdin io.Reader, stdout, stderr io.Writer) int {
	_, _ = io.Copy(stdout, stdin)
	fmt.Fprintf(stderr, "%q", words)
	return 7
}

// A trial is one call that is under way.
type trial struct {
	Caller
	stdout, stderr bytes.Buffer
	channel        *inproc.End
	served         func() error
}

func begin(t *testing.T, serving context.Context, s *Service, peer string, f function, words ...string) *trial { //nolint:revive // t comes first.
	near, far := inproc.Pipe()
	tr := &trial{channel: near}
	tr.Stdout, tr.Stderr = &tr.stdout, &tr.stderr
	tr.served = testrig.Background(func() error {
		defer func() { _ = far.Finish() }()
		_, err := s.Answer(serving, far, peer, f.start)
		return err
	})
	t.Cleanup(func() { near.Close() })
	opening, err := Opening(words, nil, false)
	if err != nil {
		t.Fatal(err)
	}
	_, _ = near.Write(opening) // A refusal may have come first.
	return tr
}

func (tr *trial) run(stdin io.Reader) (int, error) {
	tr.Stdin = stdin
	return tr.Run(tr.channel)
}

// openInput is an input that does not end before the test does.
func openInput(t *testing.T) (io.Reader, io.Writer) {
	r, w := io.Pipe()
	t.Cleanup(func() { w.Close() })
	return r, w
}

func TestACallCarriesWordsStreamsAndStatus(t *testing.T) {
	input := testrig.Pattern(1, 300_000)
	words := []string{"", "a b", "$(x)\n", "\xff"}
	tr := begin(t, t.Context(), &Service{TakesWords: true}, "peer", echo, words...)
	status, err := tr.run(bytes.NewReader(input))
	if err != nil || status != 7 || !bytes.Equal(tr.stdout.Bytes(), input) || tr.stderr.String() != fmt.Sprintf("%q", words) {
		t.Errorf("got %d, %v, %d bytes and %s", status, err, tr.stdout.Len(), &tr.stderr)
	}
}

func TestTheLongestOpeningIsEarly(t *testing.T) {
	longest := []string{strings.Repeat("w", maxWords-1)}
	opening, err := Opening(longest, testrig.Pattern(1, MaxOpeningInput), true)
	if err != nil || len(opening) > socket.MaxEarly {
		t.Errorf("it has %d bytes, %v", len(opening), err)
	}
	for code, words := range map[fault.Code][]string{fault.TooLong: append(longest, ""), fault.BadRequest: {"a\x00b"}} {
		if _, err := Opening(words, nil, true); !fault.Is(err, code) {
			t.Errorf("got %v, want %s", err, code)
		}
	}
}

func TestRefusalsStartNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(Service)
		never := func([]string, io.Reader, io.Writer, io.Writer) int { t.Error("the program ran"); return 0 }
		wantRefusal := func(tr *trial, code fault.Code) {
			t.Helper()
			_, err := tr.run(strings.NewReader("input"))
			if _, safe := tr.Outlook(err); !fault.Is(err, code) || !safe || tr.Started() {
				t.Errorf("got %v, want %s and a safe retry", err, code)
			}
			_ = tr.served()
		}
		wantRefusal(begin(t, t.Context(), s, "peer", never, "word"), fault.Refused)
		var open []*trial
		for i := range maxCalls {
			peer := fmt.Sprint(i / maxCallsOfOnePeer)
			open = append(open, begin(t, t.Context(), s, peer, echo))
			synctest.Wait()
			if (i+1)%maxCallsOfOnePeer == 0 {
				wantRefusal(begin(t, t.Context(), s, peer, never), fault.Limit)
			}
		}
		wantRefusal(begin(t, t.Context(), s, "another", never), fault.Limit)
		for _, tr := range open {
			if status, err := tr.run(strings.NewReader("")); status != 7 || errors.Join(err, tr.served()) != nil {
				t.Errorf("got %d, %v", status, err)
			}
		}
		if s.total != 0 || len(s.calls) != 0 {
			t.Errorf("%d calls keep their places", s.total)
		}
	})
}

func TestSlowOutputIsShownAsItComes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := begin(t, t.Context(), new(Service), "peer", echo)
		stdin, typed := openInput(t)
		shown, stdout := io.Pipe()
		tr.Stdout = stdout
		go func() { _, _ = tr.run(stdin) }()
		for _, line := range []string{"one\n", "two\n"} {
			start := time.Now()
			fmt.Fprint(typed, line)
			err := testrig.Expect(io.LimitReader(shown, int64(len(line))), []byte(line))
			if err != nil || time.Since(start) > 2*flushDelay {
				t.Errorf("after %v: %v", time.Since(start), err)
			}
		}
	})
}

func TestAStopSparesOnlyCallsThatHaveTheirInput(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		serving, stop := context.WithCancel(t.Context())
		slow := func(words []string, stdin io.Reader, stdout, stderr io.Writer) int {
			defer time.Sleep(time.Minute)
			return echo(words, stdin, stdout, stderr)
		}
		s := new(Service)
		whole, half := begin(t, serving, s, "peer", slow), begin(t, serving, s, "peer", echo)
		time.AfterFunc(time.Second, stop)
		if status, err := whole.run(strings.NewReader("all")); status != 7 || err != nil {
			t.Errorf("with all its input: %d, %v", status, err)
		}
		stdin, _ := openInput(t)
		if _, err := half.run(stdin); !fault.Is(err, fault.Cancelled) || !half.Started() {
			t.Errorf("with its input open: %v", err)
		}
	})
}

func TestTheTimeLimitFreesEveryPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &Service{Limit: time.Minute}
		start := time.Now()
		flood := func(_ []string, _ io.Reader, stdout, _ io.Writer) int {
			_, _ = stdout.Write(testrig.Pattern(1, 1<<20))
			return 0
		}
		deaf := begin(t, t.Context(), s, "peer", flood)
		_, mute := inproc.Pipe()
		muteServed := testrig.Background(func() error { _, err := s.Answer(t.Context(), mute, "peer", nil); return err })
		stdin, _ := openInput(t)
		_, err := begin(t, t.Context(), s, "peer", echo).run(stdin)
		for i, err := range []error{err, deaf.served(), muteServed()} {
			if !fault.Is(err, fault.Timeout) {
				t.Errorf("call %d ended with %v", i, err)
			}
		}
		if took := time.Since(start); took != s.Limit+lastWords {
			t.Errorf("that took %v", took)
		}
	})
}

func TestAnUnreadableInputIsNeverEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := begin(t, t.Context(), new(Service), "peer", echo)
		_, err := tr.run(io.MultiReader(strings.NewReader("half"), iotest.ErrReader(os.ErrInvalid)))
		time.Sleep(time.Second)
		_ = tr.channel.Finish() // Not even a clean end of the channel ends the input.
		if served := tr.served(); !errors.Is(err, os.ErrInvalid) || !strings.Contains(fmt.Sprint(served), "cut off") {
			t.Errorf("the caller got %v, and the server %v", err, served)
		}
	})
}

// A recording is a channel that reads given bytes.
type recording struct {
	io.Reader
	io.Writer
}

func (recording) Abort() error { return net.ErrClosed }

// answerTo serves a request with echo, and returns the answer and whether the program saw its input end.
func answerTo(request []byte) (answer []byte, inputEnded bool) {
	var out bytes.Buffer
	f := function(func(words []string, stdin io.Reader, stdout, stderr io.Writer) int {
		_, err := io.Copy(stdout, stdin)
		inputEnded = err == nil
		return echo(words, stdin, stdout, stderr)
	})
	_, _ = (&Service{TakesWords: true}).Answer(context.Background(), recording{bytes.NewReader(request), &out}, "peer", f.start)
	return out.Bytes(), inputEnded
}

func hear(answer []byte) (stdout, stderr string, status int, err error) {
	var out, errs strings.Builder
	status, err = (&Caller{Stdout: &out, Stderr: &errs}).Run(recording{bytes.NewReader(answer), io.Discard})
	return out.String(), errs.String(), status, err
}

func TestNoCutPassesForAnEnd(t *testing.T) {
	input := strings.Repeat("some input ", 5)
	request, _ := Opening([]string{"word"}, []byte(input), true)
	for n := range len(request) + 1 {
		answer, ended := answerTo(request[:n])
		stdout, _, _, err := hear(answer)
		if ended && stdout != input || ended != (err == nil) || n == len(request) && !ended {
			t.Errorf("%d bytes of the request gave %q, %v; its input ended: %v", n, stdout, err, ended)
		}
	}
	answer, _ := answerTo(request)
	for n := range len(answer) + 1 {
		stdout, stderr, status, err := hear(answer[:n])
		whole := stdout == input && stderr == `["word"]` && status == 7
		if err == nil && !whole || n == len(answer) && err != nil || !strings.HasPrefix(input, stdout) {
			t.Errorf("%d bytes of the answer gave %q, %q, %d, %v", n, stdout, stderr, status, err)
		}
	}
}

func TestTheExampleInTheManual(t *testing.T) {
	page, err := os.ReadFile("../../../docs/protocol.md")
	if err != nil {
		t.Fatal(err)
	}
	sent := map[string][]byte{}
	for _, row := range regexp.MustCompile(`(?m)^    (caller|server)  ((?:[0-9a-f]{2} )+)`).FindAllStringSubmatch(string(page), -1) {
		part, _ := hex.DecodeString(strings.ReplaceAll(row[2], " ", ""))
		sent[row[1]] = append(sent[row[1]], part...)
	}
	ours, _ := answerTo(sent["caller"])
	if stdout, stderr, _, err := hear(ours); stdout != "hi" || stderr != `["-n"]` || err != nil {
		t.Errorf("the request gave %q, %q, %v", stdout, stderr, err)
	}
	if stdout, _, status, err := hear(sent["server"]); stdout != "hi" || status != 3 || err != nil {
		t.Errorf("the answer gave %q, %d, %v", stdout, status, err)
	}
}

type counter struct{ atomic.Int64 }

func (c *counter) Write(b []byte) (int, error) {
	c.Add(int64(len(b)))
	return len(b), nil
}

func TestExpansionTakesNoMemory(t *testing.T) {
	size := testrig.Rounds(256<<20, 16<<20)
	var answer bytes.Buffer
	w := newFrameWriter(&answer, firstBytes(frame{kind: startedFrame}))
	zeros := make([]byte, maxBody)
	for range size / maxBody {
		_ = w.sendData(outputFrame, zeros)
	}
	_ = w.finish(frame{exitFrame, []byte{0}})
	var before, after runtime.MemStats
	var out counter
	runtime.ReadMemStats(&before)
	_, err := (&Caller{Stdout: &out}).Run(recording{&answer, io.Discard})
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; err != nil || out.Load() != int64(size) || allocated > 1<<20 {
		t.Errorf("%d bytes came, for %d allocated: %v", out.Load(), allocated, err)
	}
}
