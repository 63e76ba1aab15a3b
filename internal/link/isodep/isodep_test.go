package isodep

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
)

// A Field joins a reader to a card in memory.
type Field struct {
	commands, answers chan []byte
	off               chan struct{}
	Off               func()
}

func NewField() *Field {
	f := &Field{commands: make(chan []byte), answers: make(chan []byte), off: make(chan struct{})}
	f.Off = sync.OnceFunc(func() { close(f.off) })
	return f
}

func (f *Field) send(to chan<- []byte, b []byte) error {
	select {
	case to <- bytes.Clone(b):
		return nil
	case <-f.off:
		return net.ErrClosed
	}
}

func (f *Field) receive(from <-chan []byte) ([]byte, error) {
	select {
	case b := <-from:
		return b, nil
	case <-f.off:
		return nil, net.ErrClosed
	}
}

func (f *Field) Radio() Radio {
	return Radio{Abort: f.Off, Receive: func() ([]byte, error) { return f.receive(f.commands) }, Send: func(b []byte) error { return f.send(f.answers, b) }}
}

func (f *Field) Transmit(command []byte) ([]byte, error) {
	if err := f.send(f.commands, command); err != nil {
		return nil, err
	}
	return f.receive(f.answers)
}

type transport func(context.Context, link.Host)

func (t transport) Run(ctx context.Context, host link.Host) { t(ctx, host) }

func TestConformance(t *testing.T) {
	linktest.Conform(t, func(*testing.T) (_, _ link.Transport) {
		f := NewField()
		return transport(func(ctx context.Context, host link.Host) {
				defer f.Off()
				if l, err := Select("reader", f.Transmit, f.Off); err == nil {
					_ = host.Serve(ctx, l)
				}
			}), transport(func(ctx context.Context, host link.Host) {
				_ = ServeCard(ctx, "card", f.Radio(), func(l link.Link) { _ = host.Serve(ctx, l) })
			})
	})
}

// startCard returns a card whose layer above is serve, and a function that takes it away.
func startCard(ctx context.Context, serve func(link.Link)) (_ *Field, remove func()) {
	f := NewField()
	var running sync.WaitGroup
	running.Go(func() { _ = ServeCard(ctx, "card", f.Radio(), serve) })
	return f, func() { f.Off(); running.Wait() }
}

func echo(l link.Link) {
	for pdu, err := l.ReadPDU(); err == nil && l.WritePDU(pdu) == nil; pdu, err = l.ReadPDU() {
		continue
	}
}

const selectOurs, selected = "00a4040007f06e666373656300", "01f703ec9000"

func TestCardsAnswers(t *testing.T) {
	full := "804e8000f7" + strings.Repeat("aa", CommandData) + "00"
	for name, steps := range map[string][]string{
		"before SELECT":         {"804e000000", "6985"},
		"other applications":    {"00a4040007d276000085010100", "6a82", "00a4000c023f00", "6a82", "00a4040006f06e66637365", "6a82", "00a4040207f06e666373656300", "6a82"},
		"other commands":        {"00b0000002", "6d00", "80ca9f7f00", "6d00", "9060000000", "6e00", "", "6700", "00a404", "6700", "00a40400000007f06e6663736563", "6700"},
		"SELECT without Le":     {"00a4040007f06e6663736563", selected, "804e000001aa00", "aa9000"},
		"a probe in a chain":    {selectOurs, selected, "804e800001aa00", "9000", "00a4040001ff00", "6a82", "804e000001bb00", "aabb9000"},
		"SELECT in a chain":     {selectOurs, selected, "804e800001aa00", "9000", selectOurs, selected, "804e000001bb00", "bb9000"},
		"a small Le":            {selectOurs, selected, "804e000003aabbcc02", "aabb6310", "804e000002", "cc9000", "804e000000", "9000"},
		"data during an answer": {selectOurs, selected, "804e000002aabb01", "aa6310", "804e000001cc00", "6985", "804e000000", "6985"},
		"a cut piece":           {selectOurs, selected, "804e800001aa00", "9000", "804e800005bb", "6700", "804e000001cc00", "6985"},
		"an empty piece":        {selectOurs, selected, "804e800000", "6700"},
		"no Le":                 {selectOurs, selected, "804e000001aa", "6700"},
		"bad parameters":        {selectOurs, selected, "804e010000", "6a86", selectOurs, selected, "804e000100", "6a86"},
		"too long a piece":      {selectOurs, selected, "804e0000f8" + strings.Repeat("aa", CommandData+1) + "00", "6700"},
		"too long a PDU":        {selectOurs, selected, full, "9000", full, "9000", full, "9000", full, "9000", full, "6700", "804e000000", "6985"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f, remove := startCard(t.Context(), echo)
				defer remove()
				for step := range slices.Chunk(slices.Concat(steps, []string{selectOurs, selected, "804e000001ee00", "ee9000"}), 2) {
					command, _ := hex.DecodeString(step[0])
					if answer, err := f.Transmit(command); err != nil || hex.EncodeToString(answer) != step[1] {
						t.Fatalf("%.30s was answered with %x, %v; want %s", step[0], answer, err, step[1])
					}
				}
			})
		})
	}
}

func TestCardAnswersInTimeWhileTheLayerAboveIsStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, remove := startCard(t.Context(), func(l link.Link) { time.Sleep(time.Second); echo(l) })
		defer remove()
		transmit := func(command []byte) ([]byte, error) {
			start := time.Now()
			defer func() {
				if took := time.Since(start); took > 25*time.Millisecond { // The serial line needs the rest of 50 ms.
					t.Errorf("%x took %v", command, took)
				}
			}()
			return f.Transmit(command)
		}
		for _, pdu := range []string{"first", "after another SELECT"} {
			l, err := Select("reader", transmit, f.Off)
			if err == nil {
				err = l.WritePDU([]byte(pdu))
			}
			if err != nil {
				t.Fatal(err)
			}
			if got, err := l.ReadPDU(); err != nil || string(got) != pdu {
				t.Errorf("got %q, %v", got, err)
			}
		}
	})
}

// answering returns a card that gives these answers, and then the last for ever.
func answering(answers ...string) func([]byte) ([]byte, error) {
	return func([]byte) ([]byte, error) {
		answer, err := hex.DecodeString(answers[0])
		if len(answers) > 1 {
			answers = answers[1:]
		}
		return answer, err
	}
}

func TestReaderRefusesOtherCards(t *testing.T) {
	for _, answer := range []string{"6a82", "6310", "9000", "6f0584039000", "00f703ec9000", "01f803ec9000", "010103ec9000", "01f7007f9000", "01f703ec6100"} {
		if _, err := Select("reader", answering(answer), nil); !errors.Is(err, ErrOtherCard) {
			t.Errorf("%q gave %v", answer, err)
		}
	}
	if l, err := Select("reader", answering("02400200ffff9000"), nil); err != nil || l.Info().MaxPDU != 4*0x40 {
		t.Errorf("a later version with small pieces gave %v", err)
	}
}

func TestAReadersWordsForSilenceAreALoss(t *testing.T) {
	for _, answer := range []string{"", "90", "6300", "6401", "6f01"} {
		if _, err := Select("reader", answering(answer), nil); !errors.Is(err, link.ErrLost) {
			t.Errorf("%q to SELECT gave %v", answer, err)
		}
		l, err := Select("reader", answering(selected, answer), nil)
		if err == nil {
			err = l.WritePDU([]byte{1})
		}
		if !errors.Is(err, link.ErrLost) {
			t.Errorf("%q on a link gave %v", answer, err)
		}
	}
}

func TestReaderRefusesBadAnswers(t *testing.T) {
	full := strings.Repeat("aa", AnswerData)
	for _, answers := range [][]string{{""}, {"6985"}, {"aa6a82"}, {"6310"}, {"aa9100"}, {"aa6310", "9100"}, {full + "aa9000"}, {full + "6310"}, {"9100"}} {
		synctest.Test(t, func(t *testing.T) {
			l, err := Select("reader", answering(append([]string{selected}, answers...)...), nil)
			if err != nil || l.WritePDU([]byte{1}) == nil {
				t.Errorf("%.20q gave a PDU, or no link (%v)", answers, err)
			}
		})
	}
}

// apdus cuts fuzzed bytes into messages that each start with a length.
func apdus(b []byte) (list [][]byte) {
	for len(b) > 0 {
		n := min(int(b[0]), len(b)-1)
		list, b = append(list, b[1:1+n]), b[1+n:]
	}
	return list
}

func seed(f *testing.F, messages ...string) {
	var all string
	for _, m := range messages {
		all += fmt.Sprintf("%02x%s", len(m)/2, m)
	}
	b, _ := hex.DecodeString(all)
	f.Add(b)
}

// FuzzCard requires an echo of exactly the bytes that the card has taken since its last answer or SELECT.
func FuzzCard(f *testing.F) {
	seed(f, selectOurs, "804e800001aa00", "804e000002bbcc01", "804e000000", "00b0000002")
	f.Fuzz(func(t *testing.T, b []byte) {
		synctest.Test(t, func(t *testing.T) {
			field, remove := startCard(t.Context(), echo)
			defer remove()
			var owed []byte
			for _, apdu := range apdus(b) {
				cmd, valid := parseCommand(apdu)
				answer, _ := field.Transmit(apdu)
				data, word, ok := parseAnswer(answer)
				isExchange := cmd.class == classOwn && cmd.ins == insExchange
				switch {
				case !ok || len(answer) > MaxAPDU || valid && !bytes.Equal(cmd.encode(), apdu):
					t.Fatalf("%x, read as %+v, was answered with %x", apdu, cmd, answer)
				case isExchange && (word == statusOK || word == statusMore):
					owed, ok = bytes.CutPrefix(append(owed, cmd.data...), data)
					if !ok || word == statusOK && cmd.p1 == 0 && len(owed) > 0 {
						t.Fatalf("%x was answered with %x, and %x is owed", apdu, answer, owed)
					}
				case isExchange, word == statusOK:
					owed = nil
				}
			}
		})
	})
}

// FuzzReader requires each PDU to be exactly the data of the answers since the last.
func FuzzReader(f *testing.F) {
	seed(f, selected, "9000", "9100", "aa6310", "bb9000", "9000", "6985")
	f.Fuzz(func(t *testing.T, b []byte) {
		synctest.Test(t, func(t *testing.T) {
			answers, heard := apdus(b), []byte(nil)
			l, err := Select("reader", func(command []byte) (answer []byte, _ error) {
				if _, ok := parseCommand(command); !ok || len(command) > MaxAPDU {
					t.Fatalf("the reader sent %x", command)
				}
				if len(answers) == 0 {
					return nil, net.ErrClosed
				}
				answer, answers = answers[0], answers[1:]
				heard = append(heard, answer[:max(0, len(answer)-2)]...)
				return answer, nil
			}, nil)
			for err == nil {
				heard = nil
				if err = l.WritePDU(make([]byte, min(300, l.Info().MaxPDU))); err == nil {
					if pdu, _ := l.ReadPDU(); !bytes.Equal(pdu, heard) {
						t.Fatalf("the answers %x gave the PDU %x", heard, pdu)
					}
				}
			}
		})
	})
}
