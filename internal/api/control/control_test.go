package control

import (
	"bufio"
	"context"
	"errors"
	"io"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
)

// daemon answers one request with the given text, and then closes. If silent is set,
// it calls that instead of closing, and stays until the test ends.
func daemon(t *testing.T, answer string, silent func()) string {
	path := filepath.Join(t.TempDir(), "s")
	l, err := unixsock.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	go func() {
		conn, err := l.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		_, _ = bufio.NewReader(conn).ReadString('\n')
		_, _ = io.WriteString(conn, answer)
		if silent != nil {
			silent()
			<-t.Context().Done()
		}
	}()
	return path
}

var request = line.Request{Verb: line.Connect, Name: "x"}

func TestDataAfterOK(t *testing.T) {
	conn, fields, err := Do(t.Context(), daemon(t, "OK peer=ab\ndata", nil), request)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if rest, err := io.ReadAll(conn); string(rest) != "data" || fields["peer"] != "ab" {
		t.Errorf("got %v, then %q, %v", fields, rest, err)
	}
}

func TestFailures(t *testing.T) {
	if _, err := Ask(t.Context(), daemon(t, "ERR limit full\n", nil), request); fault.From(err).Code != fault.Limit {
		t.Errorf("a refusal gave %v", err)
	}
	if _, err := Ask(t.Context(), daemon(t, "O", nil), request); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("half an answer gave %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := Ask(ctx, daemon(t, "", cancel), request); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled request gave %v", err)
	}
	if _, err := Ask(t.Context(), filepath.Join(t.TempDir(), "none"), request); !errors.Is(err, ErrNoDaemon) || !errors.As(err, new(fault.Advice)) {
		t.Errorf("a missing daemon gave %v", err)
	}
}

func TestARequestThatActsEarlyIsInDoubtWithoutAnAnswer(t *testing.T) {
	withBytes, withEnd := request, request
	withBytes.Early = "open"
	withEnd.EarlyIsAll = true
	for r, want := range map[line.Request]bool{request: false, withBytes: true, withEnd: true} {
		_, died := Ask(t.Context(), daemon(t, "", nil), r)
		ctx, cancel := context.WithCancel(t.Context())
		_, cancelled := Ask(ctx, daemon(t, "", cancel), r)
		for _, err := range []error{died, cancelled} {
			if errors.As(err, new(Unanswered)) != want {
				t.Errorf("%+v gave %v", r, err)
			}
		}
		_, err := Ask(t.Context(), filepath.Join(t.TempDir(), "none"), r)
		if errors.As(err, new(Unanswered)) {
			t.Errorf("without a daemon, %+v gave %v", r, err)
		}
	}
}

func TestAnOlderDaemonsFullLineMayHaveLostItsWarning(t *testing.T) {
	r := request
	r.Early = "open"
	for length, want := range map[int]bool{100: false, line.MaxLen: true} {
		reply := ("ERR not-paired " + strings.Repeat("x", length))[:length-1] + "\n"
		_, err := Ask(t.Context(), daemon(t, reply, nil), r)
		if fault.MayHaveArrived(err) != want {
			t.Errorf("a line of %d bytes gave %.60v", length, err)
		}
	}
}
