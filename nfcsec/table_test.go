package nfcsec_test

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	. "github.com/nfcsecd/nfcsecd/nfcsec" //nolint:revive,staticcheck // The tables read as the standard's do.
)

// toySuite takes any payload but "bad", so that the tables test the machine
// alone, and counts the secrets that are alive.
type toySuite struct{ alive *int }

const toyPID PID = 0x77

func (toySuite) PID() PID                           { return toyPID }
func (s toySuite) Start(Params) (Handshake, error)  { *s.alive++; return s, nil }
func (toySuite) Write(Type) ([]byte, error)         { return []byte("ok"), nil }
func (s toySuite) Keys() Keys                       { *s.alive++; return s }
func (s toySuite) Wipe()                            { *s.alive-- }
func (toySuite) Info() Info                         { return Info{PID: toyPID} }
func (toySuite) Secret() []byte                     { return []byte("secret") }
func (toySuite) Seal(dst, b []byte) ([]byte, error) { return append(dst, b...), nil }
func (s toySuite) Open(b []byte) ([]byte, error)    { return b, s.Read(TypeEnc, b) }

func (toySuite) Read(_ Type, payload []byte) error {
	if string(payload) == "bad" {
		return errors.New("bad")
	}
	return nil
}

func toyPDU(s Service, t Type, payload string) []byte {
	return PDU{Service: s, Type: t, PID: toyPID, Payload: []byte(payload)}.Append(nil)
}

// A situation is the states of both services.
type situation [2]State

func situations() (all []situation) {
	for _, sse := range []State{Idle, Select, EstablishedSender, EstablishedRecipient, ConfirmedSSE} {
		for _, sch := range []State{Idle, Select, EstablishedSender, EstablishedRecipient, ConfirmedSCH} {
			all = append(all, situation{SSE: sse, SCH: sch})
		}
	}
	return all
}

// A subject is an entity that has been led into a situation.
type subject struct {
	*Entity
	from  situation
	alive *int
}

func (from situation) enter(t *testing.T) subject {
	alive := new(int)
	e := newEntity(t, Config{Suites: []Suite{toySuite{alive}}})
	for i, state := range from {
		s := Service(i)
		if state == EstablishedRecipient {
			e.Receive(toyPDU(s, TypeActReq, "ok"))
		} else if state != Idle {
			e.Invoke(s, toyPID)
		}
		for _, typ := range []Type{TypeActRes, TypeVfyRes} {
			if e.State(s) != state {
				e.Receive(toyPDU(s, typ, "ok"))
			}
		}
		if e.State(s) != state {
			t.Fatalf("cannot reach %v", from)
		}
	}
	return subject{e, from, alive}
}

// An outcome is everything that one event must lead to.
type outcome struct {
	pdu     []byte
	confirm Confirm
	err     error
	next    State
}

var errAny = errors.New("any error")

func (e subject) check(t *testing.T, event string, s Service, got Output, want outcome) {
	t.Helper()
	to, alive := e.from, 0
	to[s] = want.next
	for _, state := range to {
		if state != Idle {
			alive++
		}
	}
	now := situation{SSE: e.State(SSE), SCH: e.State(SCH)}
	errOK := errors.Is(got.Err, want.err) || errors.Is(want.err, errAny) && got.Err != nil
	if !bytes.Equal(got.PDU, want.pdu) || got.Confirm != want.confirm || got.Service != s || !errOK || now != to {
		t.Errorf("%s in %v: got %+v and %v; want %+v and %v", event, e.from, got, now, want, to)
	}
	if *e.alive != alive {
		t.Errorf("%s in %v: %d sets of keys are alive, want %d", event, e.from, *e.alive, alive)
	}
}

func refusal(s Service, text string, err error) outcome {
	return outcome{toyPDU(s, TypeError, text+"\x00"), Error, err, Idle}
}

// expected is the table of docs/protocol.md, written apart from the machine.
func expected(from situation, sep byte, payload string) (Service, outcome) {
	s, msg := Service(sep>>4&3), Type(sep&15)
	reserved := sep >= 0x20 || msg == 5 || msg > 6 && msg < 15
	if s > SCH {
		s = SCH
	}
	confirmed := map[Service]State{SSE: ConfirmedSSE, SCH: ConfirmedSCH}[s]
	type event struct {
		State
		Type
	}
	allowed, isAllowed := map[event]outcome{
		{Idle, TypeActReq}:                 {pdu: toyPDU(s, TypeActRes, "ok"), next: EstablishedRecipient},
		{Select, TypeActRes}:               {pdu: toyPDU(s, TypeVfyReq, "ok"), next: EstablishedSender},
		{EstablishedRecipient, TypeVfyReq}: {pdu: toyPDU(s, TypeVfyRes, "ok"), confirm: Established, next: confirmed},
		{EstablishedSender, TypeVfyRes}:    {confirm: Established, next: confirmed},
		{ConfirmedSCH, TypeEnc}:            {confirm: DataAvailable, next: ConfirmedSCH},
	}[event{from[s], msg}]
	switch {
	case msg == TypeError:
		return s, outcome{confirm: Error, err: errAny}
	case reserved, msg == TypeTmn && payload != "":
		return s, refusal(s, "malformed PDU", ErrMalformed)
	case msg == TypeTmn && from[s] == Idle:
		return s, outcome{}
	case msg == TypeTmn:
		return s, outcome{confirm: Terminated, err: ErrTerminated}
	case !isAllowed:
		return s, refusal(s, "unexpected PDU", ErrUnexpected)
	case payload == "bad":
		return s, refusal(s, "invalid content", ErrInvalid)
	}
	return s, allowed
}

func TestEveryStateAgainstEverySEP(t *testing.T) {
	for _, from := range situations() {
		for sep := range 256 {
			for _, payload := range []string{"", "ok", "bad"} {
				pdu := toyPDU(SSE, Type(sep&15), payload)
				pdu[0] = byte(sep)
				e := from.enter(t)
				s, want := expected(from, byte(sep), payload)
				e.check(t, fmt.Sprintf("%x", pdu), s, e.Receive(pdu), want)
			}
		}
		for _, pdu := range [][]byte{nil, {SEP(SCH, TypeActReq)}} {
			e := from.enter(t)
			e.check(t, fmt.Sprintf("%x", pdu), SCH, e.Receive(pdu), refusal(SCH, "malformed PDU", ErrMalformed))
		}
	}
}

func TestEveryStateAgainstEveryRequest(t *testing.T) {
	for _, from := range situations() {
		try := func(name string, s Service, allowed bool, want outcome, request func(*Entity) Output) {
			t.Helper()
			if !allowed {
				want = outcome{confirm: Error, err: ErrNotAllowed, next: from[s]}
			}
			e := from.enter(t)
			e.check(t, name, s, request(e.Entity), want)
		}
		for _, s := range []Service{SSE, SCH} {
			try("Invoke", s, from[s] == Idle, outcome{pdu: toyPDU(s, TypeActReq, "ok"), next: Select},
				func(e *Entity) Output { return e.Invoke(s, toyPID) })
			try("Invoke with an unknown PID", s, from[s] == Idle, outcome{confirm: Error, err: errAny},
				func(e *Entity) Output { return e.Invoke(s, 2) })
			try("Terminate", s, from[s] != Idle, outcome{pdu: toyPDU(s, TypeTmn, ""), confirm: Terminated},
				func(e *Entity) Output { return e.Terminate(s) })
		}
		channel := from[SCH] == ConfirmedSCH
		try("SendData", SCH, channel, outcome{pdu: toyPDU(SCH, TypeEnc, "x"), confirm: DataSent, next: ConfirmedSCH},
			func(e *Entity) Output { return e.SendData([]byte("x")) })
		try("SendData of too much", SCH, channel, outcome{confirm: Error, err: ErrTooLong, next: ConfirmedSCH},
			func(e *Entity) Output { return e.SendData(make([]byte, DefaultMaxPDU)) })
		try("RetrieveData of nothing", SCH, false, outcome{}, (*Entity).RetrieveData)
		try("RetrieveData", SCH, channel, outcome{confirm: ReturnData, next: ConfirmedSCH}, func(e *Entity) Output {
			if channel {
				e.Receive(toyPDU(SCH, TypeEnc, "x"))
			}
			return e.RetrieveData()
		})
		try("RetrieveSecret", SSE, from[SSE] == ConfirmedSSE, outcome{confirm: ReturnSecret, next: ConfirmedSSE}, (*Entity).RetrieveSecret)

		e := from.enter(t)
		if e.LinkDown(); *e.alive != 0 || e.State(SSE) != Idle || e.State(SCH) != Idle {
			t.Errorf("LinkDown in %v left %d sets of keys", from, *e.alive)
		}
	}
}

func TestErrorsAreNeverTradedForEver(t *testing.T) {
	const longest = 5 // a handshake, and an ERROR for its last PDU
	for _, ours := range situations() {
		for _, theirs := range situations() {
			for sep := range 256 {
				ends := [2]subject{ours.enter(t), theirs.enter(t)}
				pdu := toyPDU(SSE, Type(sep&15), "")
				pdu[0] = byte(sep)
				for i := 0; pdu != nil; i++ {
					if i == longest {
						t.Fatalf("SEP %02x between %v and %v is still being answered", sep, ours, theirs)
					}
					pdu = ends[i%2].Receive(pdu).PDU
				}
			}
		}
	}
}
