package pn532_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/deplink"
	"github.com/nfcsecd/nfcsecd/internal/link/pn532"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

// These tests are about what real boards, cables and peers are known to do.

func TestALineThatLosesTheChipCostsOnePowerCycle(t *testing.T) {
	testrig.Slow(t)
	t.Parallel()
	b := newBench(t, emu.PN532Options{FastestBaud: 230400})
	for range 2 { // A restart of the daemon cannot help, and must not change the message.
		n := b.start(0)
		b.await(n, "State:down", "the serial line cannot carry", "cut its power once")
		n.stop()
	}
	b.boards[0].Reset()
	n := b.start(0)
	b.await(n, "State:polling", "at 115200 baud")
	b.boards[0].Unplug()
	b.await(n, "State:absent")
	b.plug(0)
	b.await(n, "State:polling", "at 115200 baud")
	n.stop()
	b.await(b.start(0), "State:polling", "at 115200 baud")
}

func TestRateStaysLowIfALossCouldNotBeRemembered(t *testing.T) {
	b := newBench(t, emu.PN532Options{FastestBaud: 115200})
	b.memory.Err = errors.New("read-only file system")
	b.await(b.start(0), "State:polling", "at 115200 baud")
}

func TestAKillDuringTheTestOfARateIsNoLoss(t *testing.T) {
	b := newBench(t, emu.PN532Options{})
	b.must(b.memory.SetLine(b.paths[0], link.Line{MaxBaud: 115200, LostAt: 460800}))
	b.boards[0].SetBaud(460800)
	b.await(b.start(0), "State:polling", fmt.Sprint(b.fastestBaud(), " baud"))
}

func TestFixedRate(t *testing.T) {
	t.Parallel()
	b := newBench(t, emu.PN532Options{FastestBaud: 230400})
	b.must(b.memory.SetLine(b.paths[0], link.Line{MaxBaud: 115200}))
	b.baud = 230400
	b.await(b.start(0), "State:polling", "at 230400 baud")
	b.baud = 460800
	b.await(b.start(1), "State:down", "cannot carry 460800 baud; lower baud=")
}

func TestChipsThatMissFrames(t *testing.T) {
	for name, c := range map[string]struct {
		chip   emu.PN532Options
		missed int
	}{"slow to wake": {emu.PN532Options{SlowToWake: true}, 0}, "needs a rest": {emu.PN532Options{NeedsRest: true}, 2}} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, c.chip)
			b.air.Part(true)
			board, err := pn532.Open(b.ctx, b.line(0))
			b.must(err)
			defer board.Close(b.ctx)
			before := b.boards[0].Missed() // The search for the chip may have been missed.
			for range 10 {                 // Each time of listening ends with an abort of the sleeping chip.
				if _, _, err := board.Accept(b.ctx, dep.Params{}, 5*time.Millisecond); err == nil {
					t.Fatal("a peer came")
				}
			}
			if got := b.boards[0].Missed() - before; got > c.missed {
				t.Errorf("the chip missed %d frames", got)
			}
		})
	}
}

// framesOf collects the NFC-DEP frames that start with a command, as they were sent.
func (b *bench) framesOf(command ...byte) <-chan []byte {
	frames := make(chan []byte, 1000)
	b.air.SetFilter(func(frame []byte, _ bool) emu.Fate {
		if bytes.HasPrefix(emu.Command(frame), command) && len(frames) < cap(frames) {
			frames <- bytes.Clone(frame)
		}
		return emu.Arrives
	})
	return frames
}

func TestFirstPollWaitsForTheField(t *testing.T) {
	b := newBench(t, emu.PN532Options{})
	b.strangeTarget(0)
	atrReqs := b.framesOf(0xd4, 0x00)
	b.start(0, role(link.Initiator))
	for range 5 { // A target that began to listen between the two polls is found at 106A.
		if atrReq := <-atrReqs; atrReq[0] != 0xf0 {
			return
		}
	}
	t.Error("the target is never found at 212F")
}

// tgInitAsTarget is how that command starts on the line.
var tgInitAsTarget = []byte{0xd4, 0x8c}

// The board waits in two ways in turn. In one, the chip leaves the start byte of 106A to its host.
func TestAPeerIsServedInEachWait(t *testing.T) {
	for name, initMode := range map[string]byte{"at 106A": 0x01, "for NFC-DEP": 0x03} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := newBench(t, emu.PN532Options{})
			b.air.MissTypeF()
			b.air.Part(true)
			b.boards[1].SetNoise(func(sent []byte, toChip bool) []byte {
				if _, args, found := bytes.Cut(sent, tgInitAsTarget); found && toChip && len(args) > 0 {
					b.air.Part(args[0] != initMode)
				}
				return sent
			})
			b.moveBothWays(b.open(b.start(0, role(link.Initiator)), b.start(1, role(link.Target)), "x"))
		})
	}
}

func TestTxAutoKeepsItsOtherBits(t *testing.T) {
	testrig.Slow(t)
	for fastest, want := range map[dep.Rate]byte{dep.Rate424F: 0x03, dep.Rate106A: 0x43} {
		b := newBench(t, emu.PN532Options{})
		b.air.SetFastestRate(fastest)
		b.open(b.start(0, role(link.Initiator)), b.start(1, role(link.Target)), "x")
		if got := b.boards[0].TxAuto(); got != want {
			t.Errorf("at rate %d, TxAuto is %#02x", fastest, got)
		}
	}
}

// withoutSECBit makes each side take the other for a kernel.
func withoutSECBit(frame []byte) {
	if c := emu.Command(frame); len(c) > 16 && c[1] <= 1 { // ATR_REQ or ATR_RES
		c[15+c[1]] &^= 0x80
	}
}

func TestRadioRateFallsToWhatCouples(t *testing.T) {
	testrig.Slow(t)
	for _, fastest := range []dep.Rate{dep.Rate212F, dep.Rate106A} {
		t.Run(fmt.Sprint(106<<fastest), func(t *testing.T) {
			t.Parallel()
			b := newBench(t, emu.PN532Options{})
			b.air.SetFastestRate(fastest)
			b.moveBothWays(b.open(b.start(0), b.start(1), "x"))
		})
	}
}

// The peer, like a kernel, polls all the time, and always moves to 424 kbit/s.
func TestRoleAutoInitiatesIfThePeersRateDoesNotCouple(t *testing.T) {
	testrig.Slow(t)
	t.Parallel()
	b := newBench(t, emu.PN532Options{})
	b.air.SetFastestRate(dep.Rate212F)
	peer, err := pn532.Open(b.ctx, b.line(1))
	b.must(err)
	defer peer.Close(b.ctx)
	b.start(0)
	for b.ctx.Err() == nil {
		if initiator, err := peer.Initiate(b.ctx, dep.Params{}); err == nil {
			if _, err := initiator.Exchange(dep.Message{}); err == nil {
				t.Fatal("a frame crossed at 424 kbit/s")
			}
			break
		}
	}
	// A board that listened in between would be activated by the first of these polls.
	for range 3 {
		if _, err := peer.Initiate(b.ctx, dep.Params{}); err == nil {
			t.Fatal("the board still listens")
		}
	}
	for _, _, err = peer.Accept(b.ctx, deplink.Params(), time.Second); err != nil && b.ctx.Err() == nil; {
		_, _, err = peer.Accept(b.ctx, deplink.Params(), time.Second)
	}
	b.must(err)
}

// strangeTarget is an LLCP target in place 1 that answers every lookup with sap, and makes none.
// It reports the time of each DISC.
func (b *bench) strangeTarget(sap byte) <-chan time.Time {
	board, err := pn532.Open(b.ctx, b.line(1))
	b.must(err)
	ctx, cancel := context.WithCancel(b.ctx)
	var running sync.WaitGroup
	b.Cleanup(func() { cancel(); running.Wait(); board.Close(b.ctx) })
	discs := make(chan time.Time, 1000)
	running.Go(func() {
		for ctx.Err() == nil {
			target, m, err := board.Accept(ctx, dep.Params{General: deplink.Params().General}, time.Second)
			for ; err == nil; m, err = target.Exchange(m) {
				if bytes.Equal(m.Data, []byte{0x01, 0x40}) {
					discs <- time.Now()
				}
				isLookup := bytes.HasPrefix(m.Data, []byte{0x06, 0x41})
				if m.Data = []byte{0, 0}; isLookup {
					m.Data = []byte{0x06, 0x41, 9, 2, 1, sap}
				}
			}
		}
	})
	return discs
}

func TestLLCPPeerWithoutTheServiceIsDisconnectedAndLeftAlone(t *testing.T) {
	t.Parallel()
	b := newBench(t, emu.PN532Options{})
	discs := b.strangeTarget(0)
	b.await(b.start(0, role(link.Initiator)), "does not offer the service")
	var times [3]time.Time
	for i := range times {
		select {
		case times[i] = <-discs:
		case <-b.ctx.Done():
			t.Fatal("no DISC came")
		}
	}
	if apart := times[2].Sub(times[0]); apart < 1500*time.Millisecond {
		t.Errorf("three links came within %v", apart)
	}
}

func TestLLCPPeerThatMakesNoLookup(t *testing.T) {
	testrig.Slow(t)
	t.Parallel()
	b := newBench(t, emu.PN532Options{})
	b.strangeTarget(16)
	b.await(b.start(0, role(link.Initiator)), "offers the service but does not look up ours")
}

func (b *bench) awaitCard(r *emu.CardReader) {
	for r.Poll(b.ctx) == nil {
		b.must(b.ctx.Err())
	}
}

var selectOurs = []byte("\x00\xa4\x04\x00\x07\xf0nfcsec\x00")

func TestOtherReadersLeaveTheCardReady(t *testing.T) {
	for _, r := range []link.Role{link.Auto, link.Target, link.Card} {
		t.Run(string(r), func(t *testing.T) {
			b := newBench(t, emu.PN532Options{})
			reader, n := b.air.CardReader(0), b.start(1, role(r))
			ask := func(apdu []byte, want string) {
				t.Helper()
				for { // A busy machine may make the card miss its time.
					b.awaitCard(reader)
					if answer, err := reader.Transmit(b.ctx, apdu); err == nil {
						if got := fmt.Sprintf("%x", answer); got != want {
							t.Errorf("%x was answered with %s, want %s", apdu, got, want)
						}
						return
					}
				}
			}
			ask([]byte("\x00\xa4\x04\x00\x0e2PAY.SYS.DDF01\x00"), "6a82")
			ask([]byte{0x00, 0xb0, 0, 0, 2}, "6d00")
			ask([]byte{0x90, 0x60, 0, 0, 0}, "6e00")
			reader.PowerOff()
			b.await(n, "State:polling", "has asked for something else")
			ask(selectOurs, "01f703ec9000")
		})
	}
}

func TestRoleCardIsNothingElse(t *testing.T) {
	b := newBench(t, emu.PN532Options{})
	atrReqs := b.framesOf(0xd4, 0x00)
	b.await(b.start(1, role(link.Card)), "State:polling")
	initiator := b.start(0, role(link.Initiator))
	if b.await(initiator, "Framing:iso-dep"); len(atrReqs) > 0 {
		t.Error("it was activated for NFC-DEP")
	}
	initiator.stop()
	reader := b.air.CardReader(0)
	reader.PrefersDEP = true
	b.awaitCard(reader)
}
