package session

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// greetedConn returns a conn whose peer the test plays.
func greetedConn(t testing.TB) (*conn, *device) {
	d := newDevice(t)
	sch := secure.SCH{Info: nfcsec.Info{Binding: make([]byte, bindingLen)}, FrameData: 231, MaxData: 482, FrameSize: 251}
	ours, theirs := d.startConn(sch), newDevice(t).startConn(sch)
	_, err := ours.Next(time.Now(), false)
	must(t, err)
	greeting, err := theirs.Next(time.Now(), false)
	must(t, err)
	must(t, ours.Receive(time.Now(), greeting))
	return ours, d
}

func packet(frames ...frame) []byte { return appendFrames([]byte{0}, frames) }

func TestViolationsEndTheSession(t *testing.T) {
	opened, fin := frame{frameOpen, 1, []byte("x")}, numberFrame(frameFin, 1, 0)
	for name, packet := range map[string][]byte{
		"acknowledges the future": {5},
		"cut short":               {0, byte(frameData) | hasLength, 1, 9, 'x'},
		"padded number":           {0, byte(framePing), 0x80, 0},
		"unknown type":            packet(frame{typ: firstOptionalFrame - 1}),
		"never opened":            packet(frame{frameData, 1, []byte("x")}),
		"opened twice":            packet(opened, opened),
		"opened with our ID":      packet(frame{frameOpen, 0, []byte("x")}),
		"no name":                 packet(frame{typ: frameOpen, stream: 1}),
		"accepts its own":         packet(opened, frame{typ: frameAccept, stream: 1}),
		"data after FIN":          packet(opened, fin, frame{frameData, 1, []byte("x")}),
		"FIN without a length":    packet(opened, frame{typ: frameFin, stream: 1}),
		"two FINs":                packet(opened, fin, fin),
		"beyond the credit":       packet(opened, frame{frameData, 1, make([]byte, window+1)}),
		"credit overflow":         packet(opened, numberFrame(frameCredit, 1, 1<<63)),
	} {
		c, _ := greetedConn(t)
		if err := c.Receive(time.Now(), packet); !errors.Is(err, ErrProtocol) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestStreamWithTheWrongLengthNeverEndsCleanly(t *testing.T) {
	for length, want := range map[uint64]error{1: ErrProtocol, 2: nil, 3: ErrProtocol} {
		c, d := greetedConn(t)
		if err := c.Receive(time.Now(), packet(frame{frameOpen, 1, []byte("x")}, frame{frameData, 1, []byte("hi")}, numberFrame(frameFin, 1, length))); err != nil {
			c.Close(err)
		}
		if got, err := io.ReadAll(<-d.incoming); string(got) != "hi" || !errors.Is(err, want) {
			t.Errorf("with a length of %d, the reader got %q, %v", length, got, err)
		}
	}
}

func TestStreamsThatNobodyTookStayCounted(t *testing.T) {
	c, d := greetedConn(t)
	for i := range streamID(MaxStreams + 10) {
		id := 2*i + 1
		must(t, c.Receive(time.Now(), packet(frame{frameOpen, id, []byte("x")}, numberFrame(frameFin, id, 0), numberFrame(frameStop, id, 0))))
	}
	if len(d.incoming) != MaxStreams {
		t.Errorf("the host holds %d streams", len(d.incoming))
	}
}

func TestOptionalFramesAreSkippedAndLabelsCleaned(t *testing.T) {
	c, _ := greetedConn(t)
	must(t, c.Receive(time.Now(), packet(frame{firstOptionalFrame + 9, 7, []byte("new")}, frame{typ: frameLabel, body: []byte("a\x1b[2J")})))
	if label := c.session.Peer().Label; label != "a\ufffd[2J" {
		t.Errorf("the label is %q", label)
	}
}

// The bytes are the example in docs/protocol.md.
func TestPacketEncoding(t *testing.T) {
	got := packet(frame{frameOpen, 1, []byte("a")}, frame{frameData, 1, []byte("hi")}, numberFrame(frameFin, 1, 2))
	if want := []byte{0, 0x81, 1, 1, 'a', 0x83, 1, 2, 'h', 'i', 5, 1, 2}; !bytes.Equal(got, want) {
		t.Errorf("got % x, want % x", got, want)
	}
}

func FuzzPacket(f *testing.F) {
	f.Add(packet(frame{frameOpen, 1, []byte("a")}, frame{frameData, 1, []byte("hi")}, numberFrame(frameFin, 1, 2)), packet(numberFrame(frameStop, 1, 0)))
	f.Add(packet(frame{typ: framePing}), packet(frame{typ: frameBye}))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		if frames, err := parseFrames(first); err == nil && !bytes.Equal(appendFrames(nil, frames), first) {
			t.Errorf("%x does not encode back to itself", first)
		}
		c, _ := greetedConn(t)
		for _, p := range [][]byte{first, second} {
			p = p[:min(len(p), 1000)]
			if err := c.Receive(time.Now(), p); err != nil {
				frames, _ := parseFrames(p[1:])
				saidBye := slices.ContainsFunc(frames, func(f frame) bool { return f.typ == frameBye })
				if orderly := saidBye && errors.Is(err, errPeerLeft); !orderly && !errors.Is(err, ErrProtocol) {
					t.Errorf("%x gave %v", p, err)
				}
				return
			}
			if answer, err := c.Next(time.Now(), true); err != nil || len(answer) > c.sch.MaxData {
				t.Errorf("%x was answered with %x, %v", p, answer, err)
			}
		}
	})
}

func TestARefusedPacketNamesItsCause(t *testing.T) {
	opened := frame{frameOpen, 1, []byte("x")}
	for want, packet := range map[string][]byte{
		"cut short":                {0, byte(framePing), 0x80},
		"not in its shortest form": {0, byte(framePing), 0x80, 0},
		"over 64 bits":             slices.Concat([]byte{0, byte(framePing)}, bytes.Repeat([]byte{0xff}, 10), []byte{1}),
		"last frame has a length":  {0, byte(framePing) | hasLength, 0, 0},
		"bytes after its number":   packet(opened, frame{frameReset, 1, []byte{0, 0}}),
		"unknown frame type":       packet(frame{typ: frameKey + 1}),
		"has no pair keys":         packet(frame{typ: frameKey}),
	} {
		c, _ := greetedConn(t)
		err := c.Receive(time.Now(), packet)
		if !errors.Is(err, ErrProtocol) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestALateKeyIsNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newDevice(t), newDevice(t)
		a.pairedID = b.id
		tap(t, newAir(249, 10_000), a, b)
		s := <-a.sessions
		_, y := open(t, s, b)
		s.mu.Lock()
		s.streams.outbox.queue(frame{typ: frameKey}, atOnce)
		s.mu.Unlock()
		_, err := io.ReadAll(y)
		if !errors.Is(err, ErrProtocol) || !strings.Contains(err.Error(), "KEY while a pair key is in use") {
			t.Errorf("got %v", err)
		}
	})
}

// docs/protocol.md says that these are ignored.
func TestWhatIsNotEnforced(t *testing.T) {
	for name, f := range map[string]frame{
		"PING with a body and a stream": {framePing, 7, []byte("x")},
		"long LABEL":                    {typ: frameLabel, body: make([]byte, 2*MaxLabel)},
		"LABEL that is not UTF-8":       {typ: frameLabel, body: []byte{0xff}},
		"short YIELD":                   {typ: frameYield, body: []byte{1}},
		"short SUMMARY":                 {typ: frameSummary, body: []byte{1}},
	} {
		c, _ := greetedConn(t)
		err := c.Receive(time.Now(), packet(f))
		if err != nil {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
