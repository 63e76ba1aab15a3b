package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link/isodep"
	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
	"github.com/nfcsecd/nfcsecd/internal/link/pn532"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/internal/testrig/pcsctest"
)

// A readerBench is a real pcscd, its virtual reader and an emulated PN532.
type readerBench struct {
	*pcsctest.Desk
	ctx context.Context
	dir string
}

// cardReader measures goodput beside bare APDUs on the same path, a tap with a request,
// and the daemon's cost while there is no card. It needs no virtual machine.
func cardReader(ctx context.Context, t *table) (err error) {
	dir, err := os.MkdirTemp("", "nfcsec")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	desk, err := pcsctest.NewDesk(dir, emu.PN532Options{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, desk.Close()) }()
	b := readerBench{desk, ctx, dir}
	for range *rounds {
		for from, side := range []string{"reader", "card"} {
			r := row{name: "PC/SC: one way from the " + side + " (kB/s)", airRate: 424 / 8}
			bare, err := b.bareAPDUs(from == 0)
			if err != nil {
				return err
			}
			t.add(r, baseline, bare)
			if err := b.withDaemons(func(d [2]*testrig.Device) error {
				secured, err := goodput(ctx, d[from], d[1-from], boardBytes)
				t.add(r, product, secured)
				return err
			}); err != nil {
				return err
			}
		}
	}
	return b.withDaemons(func(d [2]*testrig.Device) error {
		return errors.Join(b.profile(d[0], d[1]), b.profile(d[1], d[0]), b.idleCost(d))
	})
}

func (b readerBench) withDaemons(measure func([2]*testrig.Device) error) (err error) {
	devices := [2]*testrig.Device{testrig.NewDevice(b.dir, "reader", "--transport", "pcsc"), testrig.NewDevice(b.dir, "card", "--transport", "pn532:"+b.Port+",role=card")}
	for _, d := range devices {
		d.Env = []string{b.Env()}
		if err := d.Start(b.ctx); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, d.Stop()) }()
	}
	if err := pairUp(b.ctx, devices[0], devices[1]); err != nil {
		return err
	}
	return measure(devices)
}

// An apduLoad has APDUs of the binding's greatest length one way, and the shortest the other.
type apduLoad struct {
	command, answer []byte
	data            int // bytes in each exchange
}

func bareLoad(fromReader bool) apduLoad {
	if fromReader {
		command := slices.Concat([]byte{0x80, 0x01, 0, 0, isodep.CommandData}, make([]byte, isodep.CommandData+1))
		return apduLoad{command, []byte{0x90, 0}, isodep.CommandData}
	}
	return apduLoad{[]byte{0x80, 0x01, 0, 0, 0}, append(make([]byte, isodep.AnswerData), 0x90, 0), isodep.AnswerData}
}

func (l apduLoad) measure(transmit func([]byte) ([]byte, error), size int) (kBPerSecond float64, err error) {
	start, moved := time.Now(), 0
	for ; err == nil && moved < size; moved += l.data {
		_, err = transmit(l.command)
	}
	return float64(moved) / milliseconds(start), err
}

func (b readerBench) bareAPDUs(fromReader bool) (kBPerSecond float64, err error) {
	ctx, stop := context.WithTimeout(b.ctx, time.Minute)
	board, err := pn532.Open(ctx, pn532.Line{Path: b.Port, Baud: boardBaud})
	if err != nil {
		stop()
		return 0, err
	}
	defer board.Close(ctx)
	load := bareLoad(fromReader)
	answered := testrig.Background(func() error {
		for ctx.Err() == nil {
			for radio, err := board.AcceptReader(ctx, time.Minute); err == nil; {
				if _, err = radio.Receive(); err == nil {
					err = radio.Send(load.answer)
				}
			}
		}
		return nil
	})
	defer func() { stop(); _ = answered() }() // It ends by being stopped.
	card, err := b.awaitCard(ctx, load.command)
	if err != nil {
		return 0, err
	}
	defer card.Leave()
	return load.measure(card.Transmit, boardBytes)
}

// awaitCard returns the card once it has answered a command.
func (b readerBench) awaitCard(ctx context.Context, command []byte) (*pcscd.Card, error) {
	client, err := pcscd.Dial(ctx, b.Socket)
	for ; err == nil; err = ctx.Err() {
		if card, err := client.Connect(pcsctest.Contactless + " 00 00"); err == nil {
			if _, err = card.Transmit(command); err == nil {
				return card, nil
			}
			card.Leave()
		}
		time.Sleep(100 * time.Millisecond)
	}
	return nil, err
}

// profile also counts the APDUs from the touch until a client has the reply to a request.
func (b readerBench) profile(client, server *testrig.Device) error {
	var counts samples
	err := tapProfile{
		name: "PC/SC", air: &b.Air, client: client, server: server, before: func() { b.Spy.SetHook(nil) },
		after: func() { counts = append(counts, float64(untilReply(b.Spy.Exchanges(), client.Name == "reader"))) },
	}.run(b.ctx)
	if err == nil && slices.Contains(counts, 0) {
		return errors.New("the reply is in none of the APDUs")
	}
	fmt.Printf("APDUs for a request from the %s and its reply, SELECT included: %v\n", client.Name, counts)
	return err
}

// untilReply returns the number of the first exchange that is long enough to hold the reply, from
// VFY_RES on.
func untilReply(exchanges []pcsctest.Exchange, inAnswer bool) int {
	const verifyRes, enc, commandHeader, greeting = 0x13, 0x14, 5, 54
	return 1 + slices.IndexFunc(exchanges, func(e pcsctest.Exchange) bool {
		pdu := e.Command[min(commandHeader, len(e.Command)):]
		if inAnswer {
			pdu = e.Answer
		}
		return len(pdu) > requestSize && pdu[0] == enc || len(pdu) > greeting+requestSize && pdu[0] == verifyRes
	})
}

func (b readerBench) idleCost(devices [2]*testrig.Device) error {
	const span = 20 * time.Second
	err := partAndWait(b.ctx, &b.Air, devices[:]...)
	time.Sleep(2 * time.Second)
	before := [2]time.Duration{processorTime(devices[0]), processorTime(devices[1])}
	time.Sleep(span)
	for i, d := range devices {
		fmt.Printf("With the devices apart, the daemon on the %s uses %.2f%% of a processor\n", d.Name, 100*float64(processorTime(d)-before[i])/float64(span))
	}
	return err
}

// processorTime adds up the time for which a daemon's threads have run.
func processorTime(d *testrig.Device) (total time.Duration) {
	tasks := fmt.Sprintf("/proc/%d/task/", d.Process().Pid)
	threads, _ := os.ReadDir(tasks) // The daemon runs.
	for _, thread := range threads {
		stat, _ := os.ReadFile(tasks + thread.Name() + "/schedstat")
		nanoseconds, _, _ := strings.Cut(string(stat), " ")
		ran, _ := time.ParseDuration(nanoseconds + "ns")
		total += ran
	}
	return total
}
