// Demo shows two daemons on nfcsim's adapters, and what a sniffer sees of them.
// It runs in the virtual machine: see make demo. With -pn532 it uses two emulated
// PN532 boards instead, and with -reader one board and a real pcscd. Those need no
// virtual machine.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/llcp"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

const there, back = "Hello from alice", "Hello from bob"

func main() {
	onBoards := flag.Bool("pn532", false, "use emulated PN532 boards")
	onReader := flag.Bool("reader", false, "use pcscd's virtual reader and an emulated PN532 board")
	flag.Parse()
	run := demo
	if *onBoards {
		run = demoOnBoards
	} else if *onReader {
		run = demoOnReader
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	err := run(ctx)
	if cancel(); err != nil {
		log.Fatal(err)
	}
}

func demo(ctx context.Context) error {
	sniffer, err := llcp.Sniff(0)
	if err != nil {
		return err
	}
	defer sniffer.Close()
	alice, bob := testrig.NewDevice(os.TempDir(), "alice", "--adapter", "nfc0"), testrig.NewDevice(os.TempDir(), "bob", "--adapter", "nfc1")
	fmt.Println("Starting a daemon on each simulated adapter:")
	for _, d := range []*testrig.Device{alice, bob} {
		if err := d.Start(ctx); err != nil {
			return err
		}
		defer d.Kill()
		fmt.Printf("  %-5s on %s has the ID %s\n", d.Name, d.Args[1], d.ID)
	}
	status, err := alice.Await(ctx, testrig.Linked)
	if err != nil {
		return err
	}
	fmt.Printf("\nLinked: alice sees %.16s..., suite %s.\n\n", status.Peers[0].ID, status.Peers[0].Suite)
	if err := errors.Join(talk(ctx, alice, bob), alice.Stop()); err != nil {
		return err
	}
	return showFrames(ctx, sniffer)
}

func talk(ctx context.Context, alice, bob *testrig.Device) error {
	var atAlice, atBob strings.Builder
	run := func(d *testrig.Device, verb, message string, out io.Writer) error {
		fmt.Printf("  %-5s $ echo '%s' | nfcsec %s chat\n", d.Name, message, verb)
		cmd := d.Command(ctx, "nfcsec", "-q", verb, "chat")
		cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(message), out, os.Stderr
		return cmd.Run()
	}
	listened := make(chan error, 1)
	go func() { listened <- run(bob, "listen", back, &atBob) }()
	if _, err := bob.Await(ctx, testrig.Offers("chat")); err != nil {
		return err
	}
	if err := errors.Join(run(alice, "connect", there, &atAlice), <-listened); err != nil {
		return err
	}
	fmt.Printf("\n  bob received:   %s\n  alice received: %s\n", &atBob, &atAlice)
	if atBob.String() != there || atAlice.String() != back {
		return errors.New("a message changed on the way")
	}
	return nil
}

// showFrames prints the capture up to the TMN with which alice stopped.
func showFrames(ctx context.Context, sniffer *llcp.Sniffer) error {
	fmt.Println("\nThe same exchange, as a sniffer on nfc0 saw it:")
	for {
		frame, err := sniffer.Next(ctx)
		if err != nil {
			return err
		}
		if frame.Type != llcp.UI {
			continue
		}
		if bytes.Contains(frame.Payload, []byte("Hello")) {
			return errors.New("a message crossed in the clear")
		}
		pdu, err := nfcsec.ParsePDU(frame.Payload)
		if err != nil {
			return err
		}
		arrow := map[llcp.Direction]string{llcp.Sent: "alice > bob", llcp.Received: "alice < bob"}[frame.Direction]
		fmt.Printf("  %s  %-28v %.20x\n", arrow, pdu, pdu.Payload)
		if pdu.Type == nfcsec.TypeTmn {
			fmt.Println("\nNeither message appears in any frame.")
			return nil
		}
	}
}
