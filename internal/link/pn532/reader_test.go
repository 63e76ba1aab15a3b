package pn532_test

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/isodep"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/link/pn532"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

// A phone is the transport of a card on an emulated phone.
type phone struct {
	*emu.Phone

	// beforeSelect, unless it is nil, may delay SELECT. If it returns an answer, the card never sees the command.
	beforeSelect func() []byte
}

func (p phone) Run(ctx context.Context, host link.Host) {
	for p.Await(ctx) == nil {
		radioCtx, abort := context.WithCancel(context.WithoutCancel(ctx))
		radio := isodep.Radio{
			Receive: func() ([]byte, error) { return p.receive(radioCtx) },
			Send:    func(answer []byte) error { return p.Send(radioCtx, answer) },
			Abort:   abort,
		}
		_ = isodep.ServeCard(ctx, "phone", radio, func(l link.Link) { _ = host.Serve(ctx, l) })
		abort()
	}
}

func (p phone) receive(ctx context.Context) ([]byte, error) {
	for {
		apdu, err := p.Receive(ctx)
		if p.beforeSelect == nil || !bytes.Equal(apdu, selectOurs) {
			return apdu, err
		}
		answer := p.beforeSelect()
		if answer == nil {
			return apdu, nil
		}
		if err := p.Send(ctx, answer); err != nil {
			return nil, err
		}
	}
}

// startPhone holds a phone in place 1.
func (b *bench) startPhone(beforeSelect func() []byte) node {
	return b.startOn("phone", phone{b.air.Phone(1), beforeSelect})
}

// awaitPolls waits until the board has found the tag or the bank card this often.
func (b *bench) awaitPolls(n int) {
	for range n {
		b.must(b.air.AwaitTagRead(b.ctx))
	}
}

func TestConformanceAsReader(t *testing.T) {
	t.Parallel()
	linktest.Conform(t, func(t *testing.T) (_, _ link.Transport) {
		b := newBench(t, emu.PN532Options{})
		return pn532.New(adapter, b.line(0)), phone{Phone: b.air.Phone(1)}
	})
}

func TestAPhoneIsReadAndResumed(t *testing.T) {
	for _, r := range []link.Role{link.Auto, link.Initiator} {
		t.Run(string(r), func(t *testing.T) {
			t.Parallel()
			b := newBench(t, emu.PN532Options{})
			board := b.start(0, role(r))
			client, server := b.open(board, b.startPhone(nil), "x")
			for range 2 {
				b.moveBothWays(client, server)
				b.await(board, "Framing:iso-dep")
				b.air.Part(true)
				b.await(board, "State:polling")
				b.air.Part(false)
			}
		})
	}
}

func TestAPhoneIsReadAfterAWaitForDEP(t *testing.T) {
	t.Parallel()
	b := newBench(t, emu.PN532Options{})
	b.air.Part(true)
	b.boards[0].SetNoise(func(sent []byte, toChip bool) []byte {
		const waitsForDEP = 0x03
		if _, args, found := bytes.Cut(sent, tgInitAsTarget); found && toChip && len(args) > 0 {
			b.air.Part(args[0] != waitsForDEP)
		}
		return sent
	})
	b.open(b.start(0), b.startPhone(nil), "x")
}

func TestASlowOrUnreadyPhoneIsNotWrittenOff(t *testing.T) {
	t.Parallel()
	b := newBench(t, emu.PN532Options{})
	var selects atomic.Int32
	board := b.start(0)
	b.open(board, b.startPhone(func() []byte {
		switch selects.Add(1) {
		case 1:
			return []byte{0x6a, 0x82}
		case 2:
			return []byte{0x6f, 0x00}
		}
		time.Sleep(time.Second) // The system starts the app.
		return nil
	}), "x")
	if got := selects.Load(); got != 3 {
		t.Errorf("the phone got %d SELECTs", got)
	}
}

// An unlocked phone would find the board again each time that the board listened.
func TestTheBoardPollsOnceAPhoneHasReadItForNothing(t *testing.T) {
	b := newBench(t, emu.PN532Options{})
	tgSetData, inListPassiveTarget := []byte{0xd4, 0x8e}, []byte{0xd4, 0x4a}
	hasAnswered, polledNext := false, make(chan bool, 1)
	b.boards[0].SetNoise(func(sent []byte, toChip bool) []byte {
		polls := bytes.Contains(sent, inListPassiveTarget)
		switch {
		case !toChip:
		case bytes.Contains(sent, tgSetData):
			hasAnswered = true
		case hasAnswered && len(polledNext) == 0 && (polls || bytes.Contains(sent, tgInitAsTarget)):
			polledNext <- polls
		}
		return sent
	})
	b.start(0)
	reader := b.air.CardReader(1)
	for answered := false; !answered; {
		b.awaitCard(reader)
		_, err := reader.Transmit(b.ctx, []byte("\x00\xa4\x04\x00\x07\xd2\x76\x00\x00\x85\x01\x01\x00")) // SELECT of NDEF
		answered = err == nil
	}
	reader.PowerOff()
	if !<-polledNext {
		t.Error("the board listens again at once")
	}
}

func TestABankCardGetsOneSelectEachTime(t *testing.T) {
	t.Parallel()
	b := newBench(t, emu.PN532Options{})
	polls := make(chan struct{})
	b.boards[0].SetNoise(func(sent []byte, _ bool) []byte {
		if bytes.Contains(sent, []byte{0xd4, 0x4a, 0x01, 0x00}) { // InListPassiveTarget at 106A
			select {
			case polls <- struct{}{}:
			default:
			}
		}
		return sent
	})
	board, card := b.start(0, role(link.Initiator)), new(emu.BankCard)
	for presented := int32(1); presented <= 2; presented++ {
		b.air.SetBankCard(0, card)
		b.awaitPolls(10)
		b.await(board, "State:polling", "another kind of card")
		if got := card.Commands.Load(); got != presented {
			t.Errorf("the card came %d times, and got %d commands", presented, got)
		}
		b.air.SetBankCard(0, nil)
		for range 3 {
			<-polls
		}
	}
}

func TestPeersAreMetBesideABankCard(t *testing.T) {
	for name, start := range map[string]func(*bench) node{
		"a phone":      func(b *bench) node { return b.startPhone(nil) },
		"an initiator": func(b *bench) node { return b.start(1, role(link.Initiator)) },
		"a target":     func(b *bench) node { return b.start(1, role(link.Target)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b, card := newBench(t, emu.PN532Options{}), new(emu.BankCard)
			b.air.SetBankCard(0, card)
			board := b.start(0)
			b.await(board, "another kind of card")
			b.moveBothWays(b.open(board, start(b), "x"))
			b.air.Part(true)
			if b.awaitPolls(4); card.Commands.Load() != 1 {
				t.Errorf("the card got %d commands", card.Commands.Load())
			}
		})
	}
}

func TestAPeerWithBothProtocolsGetsNFCDEP(t *testing.T) {
	b := newBench(t, emu.PN532Options{})
	b.air.MissTypeF()
	initiator := b.start(0, role(link.Initiator))
	b.open(initiator, b.start(1, role(link.Target)), "x")
	b.await(initiator, "Framing:annex-b")
}

// A command whose ACK is lost may have run, and a card cannot tell a repeat from a new APDU.
func TestAnAPDUIsNeverSentTwice(t *testing.T) {
	t.Parallel()
	b := newBench(t, emu.PN532Options{})
	client, server := b.open(b.start(0, role(link.Initiator)), b.startPhone(nil), "x")
	var last []byte
	b.air.SetFilter(func(frame []byte, fromReader bool) emu.Fate {
		const shortestWithData = 20
		if fromReader && len(frame) > shortestWithData && bytes.Equal(frame, last) {
			t.Errorf("%x was sent twice", frame)
		}
		if fromReader {
			last = bytes.Clone(frame)
		}
		return emu.Arrives
	})
	var loseOne sync.Once
	b.boards[0].SetNoise(func(sent []byte, _ bool) []byte {
		if bytes.Equal(sent, []byte{0x00, 0x00, 0xff, 0x00, 0xff, 0x00}) {
			loseOne.Do(func() { sent = nil })
		}
		return sent
	})
	b.moveBothWays(client, server)
}
