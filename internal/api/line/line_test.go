package line

import (
	"errors"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

func TestParseRequest(t *testing.T) {
	got, err := ParseRequest("connect  notes\tpaired peer=ab adapter=nfc0 timeout=1m30s\r\n")
	want := Request{Verb: Connect, Name: "notes", Paired: true, Peer: "ab", Adapter: "nfc0", Timeout: 90 * time.Second}
	if got != want || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, bad := range []string{"CONNECT x paired=no", "CONNECT x peer=", "CONNECT x peer=a peer=b", "CONNECT x timeout=-1s", "STATUS paired"} {
		if _, err := ParseRequest(bad); err == nil || fault.From(err).Code != fault.BadRequest {
			t.Errorf("%q gave %v", bad, err)
		}
	}
}

func TestTextCannotAddWordsOrLines(t *testing.T) {
	const hostile = "a b=c\r\nOK peer=x 100%"
	r := Request{Verb: Connect, Name: hostile, Peer: hostile}
	if got, err := ParseRequest(r.String()); got != r || err != nil {
		t.Errorf("%q came back as %+v, %v", r.String(), got, err)
	}
	if fields, err := ParseReply(OK(Field{"label", hostile})); len(fields) != 1 || fields["label"] != hostile || err != nil {
		t.Errorf("the fields are %q, %v", fields, err)
	}
	if s := Err(errors.New(strings.Repeat(hostile, 100))); strings.Count(s, "\n") != 1 || len(s) > MaxLen {
		t.Errorf("the line is %q", s)
	}
}

func FuzzLines(f *testing.F) {
	for _, seed := range []string{"connect a%20b paired peer=ab timeout=1s guard\r\n", "SECRET x", "WAITING a\x1b", "OK peer=- secret=00", "ERR limit \x1b[2J"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		r, err := ParseRequest(s)
		if err == nil {
			if again, err := ParseRequest(r.String()); again != r || err != nil {
				t.Errorf("%q is %+v, which comes back as %+v, %v", s, r, again, err)
			}
		}
		if message, _ := ParseWaiting(s); strings.ContainsFunc(message, unicode.IsControl) {
			t.Errorf("%q gave the message %q", s, message)
		}
		_, replyErr := ParseReply(s)
		for _, err := range []error{err, replyErr} {
			if err == nil {
				continue
			}
			if line := Err(err); len(line) > MaxLen || strings.IndexFunc(line, unicode.IsControl) != len(line)-1 {
				t.Errorf("%q is refused with %q", s, line)
			}
		}
	})
}
