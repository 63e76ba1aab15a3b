package dep

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// echo runs a target that sends each message back, and returns a function that
// gives what it received and how it ended.
func echo(a *air, c TargetConfig, before func(*Target) error) func() ([]Message, error) {
	var got []Message
	done := make(chan error, 1)
	go func() {
		t, m, err := Accept(a.target(), c)
		for err == nil {
			if got = append(got, m); before != nil {
				err = before(t)
			}
			if err == nil {
				m, err = t.Exchange(m)
			}
		}
		done <- err
	}()
	return func() ([]Message, error) { err := <-done; return got, err }
}

func TestOnceAndInOrderOverALossyAir(t *testing.T) {
	delivered, failed := 0, 0
	for seed := range uint64(480) {
		synctest.Test(t, func(t *testing.T) {
			r, a := rand.New(rand.NewPCG(seed, 0)), newAir()
			faults, delays := rand.New(rand.NewPCG(seed, 1)), rand.New(rand.NewPCG(seed, 2))
			percent := []int{0, 5, 30}[seed/16%3]
			a.spoil = func(frame []byte) ([]byte, bool) {
				if faults.IntN(100) >= percent {
					return frame, false
				}
				return [][]byte{nil, frame[:len(frame)-1]}[faults.IntN(2)], faults.IntN(2) == 0
			}
			params := func(limit uint64) Params { return Params{Secure: true, NAD: true, FrameLimit: frameLimits[limit%4]} }
			result := echo(a, TargetConfig{Params: params(seed / 4), Patience: time.Minute}, func(t *Target) (err error) {
				if delays.IntN(5) == 0 {
					err = t.Extend(3)
					time.Sleep(2 * responseTime(defaultWT))
				}
				return err
			})
			i, err := Activate(a.initiator(), InitiatorConfig{params(seed), Rate(r.IntN(3)), uint8(r.IntN(2) * r.IntN(15))})
			if err == nil && r.IntN(2) == 0 {
				err = i.SetRate(Rate(r.IntN(3)))
			}
			var sent []Message
			for err == nil && len(sent) < 12 {
				m := Message{Protected: r.IntN(2) == 0, NAD: uint8(r.IntN(2) * 7)}
				for range r.IntN(2) * r.IntN(800) {
					m.Data = append(m.Data, byte(r.Uint32()))
				}
				sent = append(sent, m)
				var answer Message
				if answer, err = i.Exchange(m); err == nil && !reflect.DeepEqual(answer, m) {
					t.Fatalf("seed %d: message %d came back changed", seed, len(sent))
				}
			}
			close(a.closed)
			got, targetErr := result()
			if lost := len(sent) - len(got); lost < 0 || lost > 1 || lost == 1 && err == nil || len(got) > 0 && !reflect.DeepEqual(got, sent[:len(got)]) {
				t.Fatalf("seed %d: the target got %d messages of %d, or other ones; %v", seed, len(got), len(sent), err)
			}
			if errors.Is(err, ErrProtocol) || !errors.Is(targetErr, io.ErrClosedPipe) || percent == 0 && err != nil {
				t.Fatalf("seed %d: the link ended in %v and %v", seed, err, targetErr)
			}
			if err != nil {
				failed++
			} else if percent > 0 {
				delivered++
			}
		})
	}
	if delivered < 100 || failed < 50 {
		t.Errorf("of the lossy runs, %d recovered and %d failed; both should be common", delivered, failed)
	}
}

func TestFramesOnTheAir(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAir()
		result := echo(a, TargetConfig{Params: Params{NFCID3: [10]byte{9: 2}, Secure: true, FrameLimit: 64}}, nil)
		i, err := Activate(a.initiator(), InitiatorConfig{Params: Params{NFCID3: [10]byte{9: 1}, Secure: true, General: []byte("Ffm")}, DID: 3})
		if err != nil {
			t.Fatal(err)
		}
		exchange := func(m Message) error { _, err := i.Exchange(m); return err }
		err = errors.Join(i.SetRate(Rate424F), exchange(Message{Protected: true, Data: make([]byte, 61)}), i.Attention(), exchange(Message{}), i.Release())
		if _, targetErr := result(); err != nil || !errors.Is(targetErr, ErrReleased) || !errors.Is(exchange(Message{}), ErrReleased) || a.rates != [2]Rate{Rate424F, Rate424F} {
			t.Errorf("it ended in %v and %v, at %v", err, targetErr, a.rates)
		}
		zeros := strings.Repeat("00", 60)
		want := []string{
			"f014d400" + "00000000000000000001" + "030000b2" + "46666d", "f012d501" + "00000000000000000002" + "0300000a80",
			"f006d404031200", "f004d50503",
			"41d4063403" + zeros, "05d5074403", "06d406250300", "41d5073503" + zeros, "05d4064603", "06d507260300",
			"05d4068403", "05d5078403", "05d4060703", "05d5070703", "04d40a03", "04d50b03",
		}
		if !reflect.DeepEqual(a.frames, want) {
			t.Errorf("the frames were\n%q, want\n%q", a.frames, want)
		}
	})
}

func TestNoProtectedPDUWithoutBothSECBits(t *testing.T) {
	for _, secure := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			a := newAir()
			result := echo(a, TargetConfig{Params: Params{Secure: !secure}}, nil)
			i, err := Activate(a.initiator(), InitiatorConfig{Params: Params{Secure: secure}})
			if err != nil || i.Peer().Secure == secure {
				t.Fatal(i, err)
			}
			if _, err := i.Exchange(Message{Protected: true}); !errors.Is(err, ErrNotSecure) || i.Deselect() != nil {
				t.Errorf("got %v", err)
			}
			if _, err := result(); !errors.Is(err, ErrReleased) || len(a.frames) != 4 {
				t.Errorf("the target ended in %v after %q", err, a.frames)
			}
		})
	}
}

// A script is a transport that plays frames, and notes the answers.
type script struct {
	frames  [][]byte
	answers []string
}

func (s *script) Exchange(frame []byte, _ time.Duration) ([]byte, error) {
	if s.answers = append(s.answers, hex.EncodeToString(frame)); len(s.frames) == 0 {
		return nil, io.ErrClosedPipe
	}
	next := s.frames[0]
	s.frames = s.frames[1:]
	return next, nil
}

func play(frames ...string) *script {
	s := new(script)
	for _, f := range frames {
		b, _ := hex.DecodeString(f)
		s.frames = append(s.frames, b)
	}
	return s
}

const atrReq, atrRes = "11d40000000000000000000001000000b0", "12d501000000000000000000020000000ab0"

func TestTargetRules(t *testing.T) {
	steps := [][2]string{
		{"05d406e0aa", "05d50720aa"}, // the two top bits of a Protected PDU are ignored
		{"04d40650", "05d50720aa"},   // NACK of the last PDU repeats it
		{"04d40651", ""},             // NACK of another does not
		{"04d40603", ""},             // a wrong PNI
		{"05d40601", ""},             // a wrong length
		{"05d4060501", ""},           // another's DID
		{"04d406c1", ""},             // a reserved type
		{"06d404001203", ""},         // PSL, too late
		{"04d40680", "04d50780"},
		{"05d40601bb", "05d50701bb"}, // and the state has not changed
	}
	s := play(atrReq)
	for _, step := range steps {
		s.frames = append(s.frames, play(step[0]).frames...)
	}
	target, m, err := Accept(s, TargetConfig{Params: Params{Secure: true}})
	for err == nil {
		m, err = target.Exchange(m)
	}
	for i, step := range steps {
		if i+2 >= len(s.answers) || s.answers[i+2] != step[1] {
			t.Fatalf("%s should get %q; the answers were %q", step[0], step[1], s.answers)
		}
	}
}

func TestInitiatorRefusesABadTarget(t *testing.T) {
	endless := []string{}
	for i := range MaxMessage/250 + 1 {
		endless = append(endless, fmt.Sprintf("fed507%02x", 0x10|i%4)+strings.Repeat("00", 250))
	}
	for name, frames := range map[string][]string{
		"wrong PNI": {"04d50701"}, "ACK for no chain": {"04d50740"}, "NACK": {"04d50750"}, "unasked Attention": {"04d50780"},
		"mixed chain": {"05d50730aa", "05d50701aa"}, "empty chain": {"04d50710"}, "endless chain": endless,
		"endless extensions": strings.Fields(strings.Repeat("05d5079001 ", maxExtensions+1)),
	} {
		i, err := Activate(play(append([]string{atrRes}, frames...)...), InitiatorConfig{Params: Params{Secure: true}, Rate: Rate212F})
		if err == nil {
			_, err = i.Exchange(Message{})
		}
		if !errors.Is(err, ErrProtocol) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// FuzzFrames splits its input at each ff ff, and plays it to either role.
func FuzzFrames(f *testing.F) {
	for _, frames := range [][]string{{atrReq, "05d40630aa", "05d40621bb", "03d40a"}, {atrRes, "05d5079001", "05d50730aa", "05d50721bb"}} {
		f.Add(bytes.Join(play(frames...).frames, []byte{0xff, 0xff}))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		frames := bytes.Split(input, []byte{0xff, 0xff})
		for rate := range Rate424F {
			if parsed, ok := parseFrame(frames[0], rate, false, 254); ok && !bytes.Equal(parsed.encode(rate), frames[0]) {
				t.Errorf("%x does not encode back to itself", frames[0])
			}
		}
		target, m, err := Accept(&script{frames: frames}, TargetConfig{Params: Params{Secure: true, NAD: true}})
		for err == nil {
			if m, err = target.Exchange(m); errors.Is(err, ErrTooLong) && !errors.Is(err, ErrProtocol) {
				t.Error("the target delivered what it could not send")
			}
		}
		i, err := Activate(&script{frames: frames}, InitiatorConfig{Rate: Rate212F})
		for err == nil {
			if m, err = i.Exchange(Message{}); m.Protected {
				t.Error("a Protected PDU was delivered without SECi")
			}
		}
	})
}

func TestAnswerLostAfterAnExtensionIsRepeated(t *testing.T) {
	const grant = "05d4069003"
	s := play(atrReq, "05d40600aa", grant, grant)
	target, m, err := Accept(s, TargetConfig{})
	if err = cmp.Or(err, target.Extend(3)); err != nil {
		t.Fatal(err)
	}
	_, _ = target.Exchange(m) // The script ends it.
	if want := []string{"05d5079003", "05d50700aa", "05d50700aa"}; !slices.Equal(s.answers[2:], want) {
		t.Errorf("the answers were %q, want %q", s.answers[2:], want)
	}
}

func (*script) SetRate(Rate) error { return nil }

func TestPSLLimitsOnlyWhatIsSent(t *testing.T) {
	long := strings.Repeat("00", 100)
	s := play(atrReq, "06d404001200", "", "68d40600"+long) // Nothing follows PSL_RES at once.
	target, m, err := Accept(s, TargetConfig{})
	if err != nil || len(m.Data) != 100 {
		t.Fatalf("the target got %d bytes, %v", len(m.Data), err)
	}
	if _, _ = target.Exchange(m); !strings.HasPrefix(s.answers[len(s.answers)-1], "41d50710") {
		t.Errorf("the target sent %q", s.answers)
	}

	const takes64 = "12d501000000000000000000020000000a80"
	i, err := Activate(play(takes64, "04d50500", "68d50700"+long), InitiatorConfig{Rate: Rate212F})
	if err = cmp.Or(err, i.SetRate(Rate424F)); err == nil {
		m, err = i.Exchange(Message{})
	}
	if err != nil || len(m.Data) != 100 {
		t.Errorf("the initiator got %d bytes, %v", len(m.Data), err)
	}
}
