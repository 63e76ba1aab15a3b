package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/device"
	"github.com/nfcsecd/nfcsecd/internal/link/pn532"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/internal/testrig/pcsctest"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

type transmitter = func(command []byte) (answer []byte, _ error)

// A phoneBench is a board's reader in place 0, and a phone in place 1.
type phoneBench struct {
	name string
	air  *emu.Air
	args []string // for the board's daemon

	// readBare calls use once the reader has activated the phone, with no daemon running.
	readBare func(ctx context.Context, use func(transmitter) error) error
}

// phoneOnPN532 needs no virtual machine.
func phoneOnPN532(ctx context.Context, t *table) error {
	dir, err := os.MkdirTemp("", "nfcsec")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	air, port := new(emu.Air), filepath.Join(dir, "tty")
	chip, err := air.PlugPN532(0, port, emu.PN532Options{})
	if err != nil {
		return err
	}
	defer chip.Unplug()
	readBare := func(ctx context.Context, use func(transmitter) error) error {
		board, err := pn532.Open(ctx, pn532.Line{Path: port, Baud: boardBaud})
		if err != nil {
			return err
		}
		defer board.Close(ctx)
		transmit, err := board.ReadCard(ctx)
		if err != nil {
			return err
		}
		return use(transmit)
	}
	return phoneBench{"PN532 and phone", air, []string{"--transport", "pn532:" + port}, readBare}.run(ctx, t)
}

func phoneOnNCI(ctx context.Context, t *table) (err error) {
	air := new(emu.Air)
	reader, err := air.Plug(ctx, 0, emu.NCI)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, reader.Unplug(ctx)) }()
	readBare := func(ctx context.Context, use func(transmitter) error) error {
		return readByKernel(ctx, reader.Index, use)
	}
	return phoneBench{"NCI and phone", air, []string{"--adapter", reader.Name}, readBare}.run(ctx, t)
}

// readByKernel polls and reads a card as a plain program would.
func readByKernel(ctx context.Context, dev uint32, use func(transmitter) error) error {
	k, err := medium{}.dial()
	if err != nil {
		return err
	}
	defer k.close()
	_ = k.PowerOn(dev) // It may be on already.
	if err := k.StartPoll(dev, nfcnl.ProtocolISO14443A, 0); err != nil {
		return err
	}
	if _, err := k.await(ctx, func(e nfcnl.Event) bool { return e.Kind == nfcnl.TargetsFound }); err != nil {
		return err
	}
	targets, err := k.Targets(dev)
	if err != nil {
		return err
	}
	fd, err := unix.Socket(unix.AF_NFC, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NFC_SOCKPROTO_RAW)
	if err != nil {
		return err
	}
	connectErr := unix.Connect(fd, &unix.SockaddrNFC{DeviceIdx: dev, TargetIdx: targets[0].Index, NFCProtocol: unix.NFC_PROTO_ISO14443})
	card := os.NewFile(uintptr(fd), "card")
	defer card.Close()
	defer k.release(dev)
	if connectErr != nil {
		return connectErr
	}
	return use(func(command []byte) ([]byte, error) {
		if _, err := card.Write(command); err != nil {
			return nil, err
		}
		answer := make([]byte, 300)
		n, err := card.Read(answer)
		return answer[:n], err
	})
}

// run measures goodput beside bare APDUs on the same path, and then taps with default settings.
func (b phoneBench) run(ctx context.Context, t *table) error {
	for range *rounds {
		for from, side := range []string{"board", "phone"} {
			r := row{name: b.name + ": one way from the " + side + " (kB/s)", airRate: 106.0 / 8}
			bare, err := b.bareAPDUs(ctx, from == 0)
			if err != nil {
				return err
			}
			t.add(r, baseline, bare)
			err = b.withDevices(ctx, func(d [2]*testrig.Device) error {
				secured, err := goodput(ctx, d[from], d[1-from], bulk)
				t.add(r, product, secured)
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return b.withDevices(ctx, func(d [2]*testrig.Device) error {
		return errors.Join(b.profile(ctx, d[0], d[1]), b.profile(ctx, d[1], d[0]))
	})
}

// A fixedAnswer is an app that gives it to every command.
type fixedAnswer []byte

func (a fixedAnswer) AnswerAPDU([]byte) []byte { return a }
func (fixedAnswer) ReaderLost()                {}

func (b phoneBench) bareAPDUs(ctx context.Context, fromReader bool) (kBPerSecond float64, _ error) {
	load := bareLoad(fromReader)
	defer b.air.Phone(1).Run(fixedAnswer(load.answer))()
	err := b.readBare(ctx, func(transmit transmitter) (err error) {
		kBPerSecond, err = load.measure(transmit, bulk)
		return err
	})
	return kBPerSecond, err
}

// withDevices gives measure the board's daemon and the phone's device, which are paired.
func (b phoneBench) withDevices(ctx context.Context, measure func([2]*testrig.Device) error) (err error) {
	dir, err := os.MkdirTemp("", "nfcsec")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	app, err := device.Open(device.Config{StateDir: filepath.Join(dir, "phone")})
	if err != nil {
		return err
	}
	defer b.air.Phone(1).Run(app)()
	defer func() { err = errors.Join(err, app.Close()) }()
	phone := &testrig.Device{Name: "phone", Socket: app.Client().Path}
	if phone.ID, err = app.Client().ID(ctx); err != nil {
		return err
	}
	board := testrig.NewDevice(dir, "board", b.args...)
	if err := startDaemon(ctx, board); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, board.Stop()) }()
	if err := pairUp(ctx, board, phone); err != nil {
		return err
	}
	return measure([2]*testrig.Device{board, phone})
}

// profile also counts the APDUs from the touch until a client has the reply to a request.
func (b phoneBench) profile(ctx context.Context, client, server *testrig.Device) error {
	var mu sync.Mutex
	var exchanges []pcsctest.Exchange
	record := func(frame []byte, fromReader bool) emu.Fate {
		mu.Lock()
		defer mu.Unlock()
		apdu := slices.Clone(emu.APDU(frame))
		if apdu != nil && fromReader {
			exchanges = append(exchanges, pcsctest.Exchange{Command: apdu})
		} else if apdu != nil && len(exchanges) > 0 {
			exchanges[len(exchanges)-1].Answer = apdu
		}
		return emu.Arrives
	}
	var counts, busyCounts samples
	count := func() {
		b.air.SetFilter(nil)
		mu.Lock()
		defer mu.Unlock()
		used := untilReply(exchanges, client.Name == "board")
		counts = append(counts, float64(used))
		busyCounts = append(busyCounts, float64(busyAnswers(exchanges[:used])))
		exchanges = nil
	}
	p := tapProfile{name: b.name, air: b.air, client: client, server: server, before: func() { b.air.SetFilter(record) }, after: count}
	if err := p.run(ctx); err != nil {
		return err
	}
	if slices.Contains(counts, 0) {
		return errors.New("the reply is in none of the APDUs")
	}
	fmt.Printf("APDUs for a request from the %s and its reply, SELECT included: %v, of which the phone was too busy for %v\n", client.Name, counts, busyCounts)
	return nil
}

// busyAnswers counts the exchanges in which the card said that its PDU was not ready.
func busyAnswers(exchanges []pcsctest.Exchange) (count int) {
	for _, e := range exchanges {
		if slices.Equal(e.Answer, []byte{0x91, 0x00}) {
			count++
		}
	}
	return count
}
