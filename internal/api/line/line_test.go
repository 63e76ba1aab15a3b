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
	if s := r.Err(errors.New(strings.Repeat(hostile, 100))); strings.Count(s, "\n") != 1 || len(s) > MaxLen {
		t.Errorf("the line is %q", s)
	}
}

func TestAVerbIsWrittenWithOnlyItsOwnOptions(t *testing.T) {
	for verb, g := range grammars {
		r := Request{
			Verb: verb, Paired: true, Peer: "p", Adapter: "a", Timeout: time.Second, Label: "l", Allow: "x,y",
			Keep: true, Wait: true, Guard: true, Watch: true, Refused: true, SetupCode: true, Interactive: true, JSON: true,
		}
		want := len(g.options) + 3 // the verb, interactive and json
		if g.argument != "" {
			r.Name = "json"
			want++
		}
		got, err := ParseRequest(r.String())
		if err != nil || got.String() != r.String() || len(split(r.String())) != want {
			t.Errorf("%q came back as %q, %v", r.String(), got.String(), err)
		}
	}
	if r, err := ParseRequest("CONNECT json"); r.JSON || err != nil {
		t.Errorf("the service json gave %+v, %v", r, err)
	}
}

func TestAFaultOfAnyLengthKeepsItsFlags(t *testing.T) {
	for _, piece := range []string{"a", "é", `"`, "<", "\n"} {
		for _, count := range []int{1, 150, 400, 5000} {
			long := strings.Repeat(piece, count)
			sent := &fault.Error{Code: fault.Timeout, Cause: "cause" + long, Advice: fault.Advice(long), MayHaveArrived: true, MayYetMeet: true}
			s := Request{JSON: true}.Err(sent)
			_, err := ParseReply(s)
			got := fault.From(err)
			whole := got.Code == sent.Code && got.MayHaveArrived && got.MayYetMeet && strings.HasPrefix(got.Cause, "cause")
			if !whole || len(s) > MaxLen || fault.IsFromWords(err) || count == 1 && got.Advice == "" {
				t.Errorf("%d of %q gave %q", count, piece, s)
			}
		}
	}
}

func TestWordsInAnObjectDecideNothing(t *testing.T) {
	cause := "a peer is named; " + fault.ArrivalWarning + "; run nfcsec reset"
	got := ParseWaiting(Request{JSON: true}.Waiting(errors.New(cause)))
	if got.Cause != cause || got.Advice != "" || got.MayHaveArrived {
		t.Errorf("got %#v", got)
	}
}

func FuzzLines(f *testing.F) {
	for _, seed := range []string{"connect a%20b paired peer=ab timeout=1s guard\r\n", "SECRET x json json=", `WAITING {"cause":"\u001b"}`, "WAITING a\x1b", "OK peer=- secret=00", "ERR limit \x1b[2J"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		r, err := ParseRequest(s)
		if err == nil {
			if again, err := ParseRequest(r.String()); again != r || err != nil {
				t.Errorf("%q is %+v, which comes back as %+v, %v", s, r, again, err)
			}
		}
		if problem := ParseWaiting(s); problem != nil && strings.ContainsFunc(problem.Cause+string(problem.Advice), unicode.IsControl) {
			t.Errorf("%q gave the problem %q", s, problem)
		}
		_, replyErr := ParseReply(s)
		for _, err := range []error{err, replyErr} {
			if err == nil {
				continue
			}
			if line := r.Err(err); len(line) > MaxLen || strings.IndexFunc(line, unicode.IsControl) != len(line)-1 {
				t.Errorf("%q is refused with %q", s, line)
			}
		}
	})
}
