package integration

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/device/mobile"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

var liftStride = flag.Int("lift-stride", 23, "a phone's set-up is lifted at every so-many-th command or answer; make soak gives 1")

// An installation is a board whose adapter, in place 0 of an air, reads a phone. The board's daemon is b.
type installation struct {
	*world
	air *emu.Air

	phone       *mobile.Device
	machine     *boardtest.Machine
	settings    string
	stopService func()
	putAway     func() // the phone and the machine
}

// renew gives the daemon a new machine, and brings a new phone. The two are apart.
func (i *installation) renew() {
	i.air.Part(true)
	if i.putAway != nil {
		i.putAway()
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(i.ctx), patience) // Each round has its own.
	i.Cleanup(cancel)
	i.ctx = ctx
	dir, err := os.MkdirTemp(i.dir, "round")
	i.must(err)
	i.machine = boardtest.NewMachine(i, dir+"/root")
	sshKey := bytes.TrimSpace(ssh.MarshalAuthorizedKey(testrig.NewOwner(2).Key.PublicKey()))
	i.settings = fmt.Sprintf(`{"label": %q, "country": "de", "network": "Home", "password": %q, "ssh_key": [%q]}`,
		i.machine.Prepare(i.b.ID).Text(), boardtest.Password, sshKey)
	i.stopService = i.machine.Serve(i.b.Client())
	i.phone, err = mobile.Open(dir+"/phone", "phone")
	i.must(err)
	stopCard := i.air.Phone(1).Run(i.phone)
	i.putAway = func() {
		stopCard()
		i.stopService()
		i.must(i.phone.Close())
	}
}

// upsetAt loses the command or answer of this number, from 1, in the next job. Then it parts the
// devices, calls upset, and lets them touch again. Of an idle link's exchanges, only the first two count.
//
// It touches the devices, and runs job. It reports whether the job lasted until the upset.
func (i *installation) upsetAt(number int, upset, job func()) (wasUpset bool) {
	const idleSize, idleCounted = 30, 4
	due := make(chan bool, 2)
	count, idle := 0, 0
	i.air.SetFilter(func(frame []byte, _ bool) emu.Fate {
		apdu := emu.APDU(frame)
		idle++
		if len(apdu) > idleSize || apdu == nil {
			idle = 0
		}
		if apdu == nil || idle > idleCounted {
			return emu.Arrives
		}
		if count++; count != number {
			return emu.Arrives
		}
		due <- true
		return emu.Lost
	})
	upsetting := testrig.Background(func() error {
		if wasUpset = <-due; wasUpset {
			i.air.Part(true)
			upset()
			i.air.Part(false)
		}
		return nil
	})
	i.air.Part(false)
	job()
	i.air.SetFilter(nil)
	due <- false
	i.must(upsetting())
	return wasUpset
}

func (i *installation) setUp() {
	result, err := i.phone.SetUp(i.settings, nil)
	if i.must(err); !strings.Contains(result, boardtest.Address) || i.machine.Stored().Owner == "" {
		i.Fatalf("the result is %s, and the board has %+v", result, i.machine.Stored())
	}
}

func (i *installation) serveEcho() { i.serve("echo", "echo run >>runs; exec cat") }

// runService has the phone call a program that echoes its input, and counts its own runs.
func (i *installation) runService() {
	input, before := testrig.Pattern(1, 300), i.content("runs")
	output, err := i.phone.Run("", "echo", "", input)
	if i.must(err); !bytes.Equal(output.Stdout, input) || i.content("runs") != before+"run\n" {
		i.Fatalf("the output has %d bytes, and the runs went from %q to %q", len(output.Stdout), before, i.content("runs"))
	}
}

func (i *installation) part() {
	i.air.Part(true)
	i.await(i.b, testrig.Unlinked)
}

func newInstallation(w *world, air *emu.Air) *installation {
	i := &installation{world: w, air: air}
	i.renew()
	w.Cleanup(func() { i.putAway() })
	return i
}

// testLiftedSetUps sets a new board up for each lift.
func (i *installation) testLiftedSetUps(stride int) {
	number := 1
	for ; i.upsetAt(number, func() {}, i.setUp); number += stride {
		i.renew()
	}
	if i.Logf("a set-up has under %d commands and answers", number); number < 30 {
		i.Error("that is too few for a pairing and a key exchange")
	}
}

// testLiftedCalls needs a board that is set up.
func (i *installation) testLiftedCalls() {
	i.serveEcho()
	number := 1
	for i.part(); i.upsetAt(number, func() {}, i.runService); number++ {
		i.part()
	}
	if i.Logf("a call has %d commands and answers", number-1); number < 8 {
		i.Error("that is too few for a handshake")
	}
}

const midSetUp = 20 // commands and answers

func (i *installation) testBankCardInBetween() {
	card := new(emu.BankCard)
	showCard := func() {
		i.air.SetBankCard(0, card)
		i.await(i.b, firstAdapterIs("polling", "another kind of card"))
		for range 3 {
			i.must(i.air.AwaitTagRead(i.ctx))
		}
		i.air.SetBankCard(0, nil)
	}
	if !i.upsetAt(midSetUp, showCard, i.setUp) || card.Commands.Load() != 1 {
		i.Errorf("the bank card got %d commands", card.Commands.Load())
	}
	if got := strings.Count(i.b.Log(), "adapter problem"); got != 1 {
		i.Errorf("the log has %d problems of the adapter", got)
	}
}

// testKilledDaemon kills the board's daemon while it waits for an answer of the phone's.
func (i *installation) testKilledDaemon() {
	restart := func() {
		i.b.Kill()
		i.stopService()
		i.must(i.b.Start(i.ctx))
		i.stopService = i.machine.Serve(i.b.Client())
	}
	setUpTwice := func() {
		if _, err := i.phone.SetUp(i.settings, nil); err != nil { // The app's user tries again.
			i.Log(err)
			i.setUp()
		}
	}
	if !i.upsetAt(midSetUp, restart, setUpTwice) || i.machine.Stored().Owner == "" {
		i.Errorf("the daemon was not killed, or the board has %+v", i.machine.Stored())
	}
}

// testPhone has a phone set a board up and run a service on it, through all that can go wrong in between.
func testPhone(w *world, air *emu.Air, stride int) {
	i := newInstallation(w, air)
	i.testBankCardInBetween()
	i.renew()
	i.testLiftedSetUps(stride)
	i.renew()
	i.testKilledDaemon()
	i.testLiftedCalls()
	if got := w.await(w.b, testrig.Linked).Adapters[0].Framing; got != "iso-dep" {
		w.Errorf("the framing is %q", got)
	}
}

func TestPhoneOnAPN532(t *testing.T) {
	testrig.Slow(t)
	t.Parallel()
	w, air := newWorld(t), new(emu.Air)
	w.b = w.startOnBoard(air, 0, emu.PN532Options{}, "b")
	testPhone(w, air, *liftStride)
}
