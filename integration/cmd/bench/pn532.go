package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/pn532"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

const (
	boardBytes = 100_000
	boardBaud  = 921600
)

var fixedRoles, defaultRoles = [2]string{"initiator", "target"}, [2]string{"auto", "auto"}

// boards measures goodput between two emulated PN532s. Its baseline is bare NFC-DEP by
// package dep, on the same driver. It needs no virtual machine.
func boards(ctx context.Context, t *table) error {
	dir, err := os.MkdirTemp("", "nfcsec")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	var air emu.Air
	ports := [2]string{filepath.Join(dir, "tty0"), filepath.Join(dir, "tty1")}
	for place, port := range ports {
		board, err := air.PlugPN532(place, port, emu.PN532Options{})
		if err != nil {
			return err
		}
		defer board.Unplug()
	}
	for range *rounds {
		for from, side := range []string{"initiator", "target"} {
			bare, bareErr := bareDEP(ctx, ports, from == 0)
			var secured float64
			err := withDaemonsOnBoards(ctx, dir, ports, fixedRoles, func(d [2]*testrig.Device) (err error) {
				secured, err = goodput(ctx, d[from], d[1-from], boardBytes)
				return err
			})
			if err := errors.Join(bareErr, err); err != nil {
				return err
			}
			r := row{name: "PN532: one way from the " + side + " (kB/s)", airRate: 424 / 8}
			t.add(r, baseline, bare)
			t.add(r, product, secured)
		}
	}
	profile := func(client, server *testrig.Device) error {
		return tapProfile{name: "PN532", air: &air, client: client, server: server}.run(ctx)
	}
	return errors.Join(
		withDaemonsOnBoards(ctx, dir, ports, fixedRoles, func(d [2]*testrig.Device) error { return errors.Join(profile(d[0], d[1]), profile(d[1], d[0])) }),
		withDaemonsOnBoards(ctx, dir, ports, defaultRoles, func(d [2]*testrig.Device) error { return profile(d[0], d[1]) }),
	)
}

// bareDEP sends messages of eight full frames, which are answered with empty ones.
func bareDEP(ctx context.Context, ports [2]string, fromInitiator bool) (kBPerSecond float64, err error) {
	var ends [2]*pn532.Board
	for i, port := range ports {
		if ends[i], err = pn532.Open(ctx, pn532.Line{Path: port, Baud: boardBaud}); err != nil {
			return 0, err
		}
		defer ends[i].Close(ctx)
	}
	request, answer := dep.Message{Data: make([]byte, 8*link.DEPFrame)}, dep.Message{}
	if !fromInitiator {
		request, answer = answer, request
	}
	ctx, stop := context.WithTimeout(ctx, time.Minute)
	answered := testrig.Background(func() error {
		target, _, err := ends[1].Accept(ctx, dep.Params{}, time.Minute)
		for err == nil {
			_, err = target.Exchange(answer)
		}
		return err
	})
	defer func() { stop(); _ = answered() }() // It ends by being stopped.
	initiator, err := ends[0].Initiate(ctx, dep.Params{})
	for err != nil && ctx.Err() == nil {
		initiator, err = ends[0].Initiate(ctx, dep.Params{})
	}
	start, moved := time.Now(), 0
	for err == nil && moved < boardBytes {
		var got dep.Message
		got, err = initiator.Exchange(request)
		moved += len(request.Data) + len(got.Data)
	}
	return float64(moved) / milliseconds(start), err
}

func withDaemonsOnBoards(ctx context.Context, dir string, ports, roles [2]string, measure func([2]*testrig.Device) error) (err error) {
	var devices [2]*testrig.Device
	for i, role := range roles {
		devices[i] = testrig.NewDevice(dir, fmt.Sprint(role, i), "--transport", "pn532:"+ports[i], "--role", role)
		if err := devices[i].Start(ctx); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, devices[i].Stop()) }()
	}
	if err := pairUp(ctx, devices[0], devices[1]); err != nil {
		return err
	}
	return measure(devices)
}

func goodput(ctx context.Context, from, to *testrig.Device, size int) (kBPerSecond float64, err error) {
	writer, reader, err := testrig.Open(ctx, from.Client(), to.Client(), "bench")
	if err != nil {
		return 0, err
	}
	defer func() { _, _ = writer.Abort(), reader.Abort() }()
	data, start := testrig.Pattern(1, size), time.Now()
	written := testrig.Background(func() error { _, err := writer.Write(data); return err })
	err = errors.Join(testrig.Expect(io.LimitReader(reader, int64(size)), data), written())
	return float64(size) / milliseconds(start), err
}
