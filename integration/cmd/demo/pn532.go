package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

func demoOnBoards(ctx context.Context) error {
	dir, err := os.MkdirTemp("", "nfcsec")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	var air emu.Air
	var heard capture
	air.SetFilter(heard.add)
	var devices [2]*testrig.Device
	fmt.Println("Starting a daemon on each emulated PN532:")
	for place, name := range []string{"alice", "bob"} {
		port := filepath.Join(dir, name+".tty")
		board, err := air.PlugPN532(place, port, emu.PN532Options{})
		if err != nil {
			return err
		}
		defer board.Unplug()
		d := testrig.NewDevice(dir, name, "--transport", "pn532:"+port, "--role", []string{"initiator", "target"}[place])
		if err := d.Start(ctx); err != nil {
			return err
		}
		defer d.Kill()
		devices[place] = d
		fmt.Printf("  %-5s has the ID %s\n", name, d.ID)
	}
	status, err := devices[0].Await(ctx, testrig.Linked)
	if err != nil {
		return err
	}
	fmt.Printf("\nLinked: framing %s, suite %s.\n\n", status.Adapters[0].Framing, status.Peers[0].Suite)
	if err := errors.Join(talk(ctx, devices[0], devices[1]), devices[0].Stop()); err != nil {
		return err
	}
	return heard.show()
}

// A capture has the NFC-DEP frames that crossed the air, from their first command byte on.
type capture struct {
	mu     sync.Mutex
	frames [][]byte
}

func (c *capture) add(frame []byte, _ bool) emu.Fate {
	c.mu.Lock()
	defer c.mu.Unlock()
	if command := emu.Command(frame); len(command) > 2 {
		c.frames = append(c.frames, bytes.Clone(command))
	}
	return emu.Arrives
}

func (c *capture) show() error {
	const (
		atrReq, atrRes, ppInReq, ppInRes, secBit = 0x00, 0x01, 15, 16, 0x80
		depReq, protected, emptyENC              = 0x06, 0b001, 18
	)
	c.mu.Lock()
	defer c.mu.Unlock()
	fmt.Println("\nThe same exchange on the air, without the PDUs that only pass the turn:")
	for _, f := range c.frames {
		arrow := []string{"alice > bob", "alice < bob"}[f[0]&1]
		switch {
		case bytes.Contains(f, []byte("Hello")):
			return errors.New("a message crossed in the clear")
		case f[1] == atrReq:
			fmt.Printf("  %s  ATR_REQ with SECi = %d\n", arrow, f[ppInReq]/secBit)
		case f[1] == atrRes:
			fmt.Printf("  %s  ATR_RES with SECt = %d\n", arrow, f[ppInRes]/secBit)
		case f[1]&^1 == depReq && f[2]>>5 == protected && len(f[3:]) != emptyENC:
			pdu, err := nfcsec.ParsePDU(f[3:])
			if err != nil {
				return err
			}
			fmt.Printf("  %s  Protected PDU, PFB %02x: %-28v %.12x\n", arrow, f[2], pdu, pdu.Payload)
		}
	}
	fmt.Println("\nNeither message appears in any frame.")
	return nil
}
