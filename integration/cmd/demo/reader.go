package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/internal/testrig/pcsctest"
)

func demoOnReader(ctx context.Context) (err error) {
	dir, err := os.MkdirTemp("", "nfcsec")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	fmt.Println("Starting Debian's pcscd with a virtual reader, in namespaces of its own. The first run downloads it.")
	desk, err := pcsctest.NewDesk(dir, emu.PN532Options{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, desk.Close()) }()
	laptop, board := testrig.NewDevice(dir, "laptop", "--transport", "pcsc"), testrig.NewDevice(dir, "board", "--transport", "pn532:"+desk.Port)
	for _, d := range []*testrig.Device{laptop, board} {
		d.Env = []string{desk.Env()}
		if err := d.Start(ctx); err != nil {
			return err
		}
		defer d.Kill()
		fmt.Printf("  %-6s $ nfcsecd %s\n", d.Name, strings.Join(d.Args, " "))
	}
	status, err := laptop.Await(ctx, testrig.Linked)
	if err != nil {
		return err
	}
	fmt.Printf("\nThe board lies on the reader %q, and the framing is %s. The first APDUs:\n", status.Adapters[0].Reader, status.Adapters[0].Framing)
	showAPDUs(desk.Spy.Exchanges())
	s := scene{ctx, dir}
	if err := errors.Join(s.pair(laptop, board), s.send(laptop, board, "wifi.conf", "Hello from the laptop"), s.send(board, laptop, "report.txt", "Hello from the board")); err != nil {
		return err
	}
	exchanges := desk.Spy.Exchanges()
	for _, e := range exchanges {
		if bytes.Contains(e.Command, []byte("Hello")) || bytes.Contains(e.Answer, []byte("Hello")) {
			return errors.New("a file crossed in the clear")
		}
	}
	fmt.Printf("\nNeither file appears in any of the %d APDUs.\n", len(exchanges))
	return nil
}

func showAPDUs(exchanges []pcsctest.Exchange) {
	const shown, head = 3, 14
	brief := func(b []byte) string {
		if len(b) <= head+2 {
			return fmt.Sprintf("% x", b)
		}
		return fmt.Sprintf("% x ... % x (%d bytes)", b[:head], b[len(b)-2:], len(b))
	}
	for _, e := range exchanges[:min(shown, len(exchanges))] {
		fmt.Printf("  laptop > board  %s\n  laptop < board  %s\n", brief(e.Command), brief(e.Answer))
	}
}

// A scene runs commands in a folder, and shows them.
type scene struct {
	ctx context.Context
	dir string
}

// start returns a function that waits for the command, and shows what it has printed.
func (s scene) start(d *testrig.Device, args ...string) (wait func() error) {
	fmt.Printf("  %-6s $ nfcsec %s\n", d.Name, strings.Join(args, " "))
	cmd := d.Command(s.ctx, "nfcsec", args...)
	cmd.Dir = s.dir
	var said []byte
	ran := testrig.Background(func() (err error) { said, err = cmd.CombinedOutput(); return err })
	return func() error {
		err := ran()
		for line := range strings.Lines(string(said)) {
			fmt.Printf("  %-6s   %s", d.Name, line)
		}
		return err
	}
}

func (s scene) pair(laptop, board *testrig.Device) error {
	code, err := laptop.Command(s.ctx, "nfcsec", "setup-code").Output()
	if err := errors.Join(err, os.WriteFile(filepath.Join(s.dir, "code"), code, 0o600)); err != nil {
		return err
	}
	fmt.Printf("\nPairing, by the setup code on the board's label, %s", code)
	theirs := s.start(board, "pair", "--code-file", "code")
	return errors.Join(s.start(laptop, "pair", "--code-file", "code")(), theirs())
}

func (s scene) send(from, to *testrig.Device, name, content string) error {
	inbox := to.Name + "-inbox"
	if err := errors.Join(os.WriteFile(filepath.Join(s.dir, name), []byte(content), 0o600), os.Mkdir(filepath.Join(s.dir, inbox), 0o700)); err != nil {
		return err
	}
	fmt.Printf("\nA file from the %s to the %s:\n", from.Name, to.Name)
	received := s.start(to, "receive", "--paired", inbox)
	if err := errors.Join(s.start(from, "send", "--peer", to.Name, name)(), received()); err != nil {
		return err
	}
	got, err := os.ReadFile(filepath.Join(s.dir, inbox, name))
	if err == nil && string(got) != content {
		err = errors.New("the file changed on the way")
	}
	return err
}
