package pn532_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/link/pn532"
	core "github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

const adapter = "pn532"

type option = func(*stack.Config, *stack.Settings)

func role(r link.Role) option { return func(_ *stack.Config, s *stack.Settings) { s.Role = r } }

func lockStepSuite(_ *stack.Config, s *stack.Settings) { s.Suites = []nfcsec.Suite{sec01.New()} }
func plain(c *stack.Config, _ *stack.Settings)         { c.Plain = true }

// A bench is an air with two places for boards.
type bench struct {
	*testing.T
	ctx     context.Context
	air     emu.Air
	options emu.PN532Options
	paths   [2]string
	boards  [2]*emu.Board
	memory  linktest.Lines
	baud    int // for the next start
}

func (b *bench) line(place int) pn532.Line {
	return pn532.Line{Path: b.paths[place], Baud: b.baud, Memory: &b.memory}
}

func newBench(t *testing.T, options emu.PN532Options) *bench {
	ctx, cancel := context.WithTimeout(t.Context(), 8*time.Minute) // Nothing waits so long unless it has failed.
	t.Cleanup(cancel)
	b := &bench{T: t, ctx: ctx, options: options}
	for place := range b.paths {
		b.paths[place] = filepath.Join(t.TempDir(), "tty")
		b.plug(place)
		t.Cleanup(func() { b.boards[place].Unplug() })
	}
	return b
}

func (b *bench) must(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func (b *bench) plug(place int) {
	var err error
	b.boards[place], err = b.air.PlugPN532(place, b.paths[place], b.options)
	b.must(err)
}

// A node is a daemon on a board.
type node struct {
	*inproc.Device
	stop func()
}

func (b *bench) start(place int, options ...option) node {
	return b.startOn(fmt.Sprint("d", place), pn532.New(adapter, b.line(place)), options...)
}

func (b *bench) startOn(name string, transport link.Transport, options ...option) node {
	patient := func(_ *stack.Config, s *stack.Settings) { s.Resume = time.Hour }
	d := inproc.NewDevice(b.T, name, append(options, patient)...)
	d.Broker.Adapters.Forget(inproc.Adapter)
	ctx, cancel := context.WithCancel(b.ctx)
	var running sync.WaitGroup
	running.Go(func() { transport.Run(ctx, d.Host(link.RoleRule{})) })
	n := node{d, func() { cancel(); running.Wait() }}
	b.Cleanup(n.stop)
	return n
}

// await waits until the adapter's status, as text, has every part.
func (b *bench) await(n node, parts ...string) {
	b.Helper()
	for {
		status, changed := n.Broker.Status()
		text := fmt.Sprintf("%+v", status.Adapters)
		if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) }) {
			return
		}
		select {
		case <-changed:
		case <-b.ctx.Done():
			b.Fatalf("the status never had %q, and is %s", parts, text)
		}
	}
}

func (b *bench) open(from, to node, name string) (client, server *inproc.End) {
	b.Helper()
	l, err := to.Broker.Listen(b.ctx, broker.Request{Name: name})
	b.must(err)
	defer l.Close()
	accepted := testrig.Background(func() error {
		ch, err := l.Accept(b.ctx)
		if err == nil {
			server = to.Serve(ch)
		}
		return err
	})
	ch, err := from.Broker.Connect(b.ctx, broker.Request{Name: name})
	b.must(err)
	b.must(accepted())
	client = from.Serve(ch)
	context.AfterFunc(b.ctx, func() { _, _ = client.Close(), server.Close() })
	return client, server
}

// move sends n checked bytes one way.
func move(from, to *inproc.End, n int) error {
	data := testrig.Pattern(uint64(n), n)
	written := testrig.Background(func() error { _, err := from.Write(data); return err })
	return errors.Join(testrig.Expect(io.LimitReader(to, int64(n)), data), written())
}

func (b *bench) moveBothWays(client, server *inproc.End) {
	b.Helper()
	back := testrig.Background(func() error { return move(server, client, 2500) })
	b.must(errors.Join(move(client, server, 3000), back()))
}

func (b *bench) agreeSecret(x, y node) {
	b.Helper()
	var theirs []byte
	agreed := testrig.Background(func() (err error) { theirs, _, err = y.Broker.Secret(b.ctx, broker.Request{Name: "k"}); return err })
	ours, _, err := x.Broker.Secret(b.ctx, broker.Request{Name: "k"})
	if b.must(errors.Join(err, agreed())); len(ours) < 16 || !bytes.Equal(ours, theirs) {
		b.Errorf("the secrets are %x and %x", ours, theirs)
	}
}

func TestAnnexBBetweenTwoBoards(t *testing.T) {
	testrig.Slow(t)
	for name, c := range map[string]struct {
		chip     emu.PN532Options
		a, b     []option
		only106A bool
	}{
		"role auto":         {},
		"found at 106A":     {only106A: true},
		"nfc-sec-01":        {a: []option{role(link.Initiator), lockStepSuite}, b: []option{role(link.Target), lockStepSuite}},
		"early frames lost": {chip: emu.PN532Options{LosesEarlyFrames: true}},
		"field loss hidden": {chip: emu.PN532Options{HidesFieldLoss: true}},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, c.chip)
			if c.only106A {
				b.air.MissTypeF()
			}
			x, y := b.start(0, c.a...), b.start(1, c.b...)
			client, server := b.open(x, y, "x")
			b.await(x, "Framing:annex-b")
			b.moveBothWays(client, server)
			b.air.Part(true)
			b.await(x, "State:polling")
			b.await(y, "State:polling")
			// Swapped roles make the target the session's opener, which invokes the SSE.
			x.Broker.Adapters.Override(adapter, func(s *link.AdapterSettings) { s.Role = link.Target })
			y.Broker.Adapters.Override(adapter, func(s *link.AdapterSettings) { s.Role = link.Initiator })
			b.air.Part(false)
			b.moveBothWays(client, server)
			b.agreeSecret(x, y)
		})
	}
}

func TestPairingOverAnnexB(t *testing.T) {
	b := newBench(t, emu.PN532Options{})
	x, y := b.start(0), b.start(1)
	pair := func(n node) error {
		_, err := n.Broker.Pair(b.ctx, broker.Request{}, func(context.Context, core.Partner, string) (bool, error) { return true, nil })
		return err
	}
	theirs := testrig.Background(func() error { return pair(y) })
	if b.must(errors.Join(pair(x), theirs())); !x.Paired.Has(y.ID) || !y.Paired.Has(x.ID) {
		t.Error("they are not paired")
	}
}

func TestRecovery(t *testing.T) {
	testrig.Slow(t)
	noise := func(percent int) func([]byte, bool) []byte {
		r := rand.New(rand.NewPCG(1, 2))
		return func(b []byte, _ bool) []byte {
			if len(b) == 0 || r.IntN(100) >= percent {
				return b
			}
			at := r.IntN(len(b))
			if r.IntN(2) == 0 {
				return slices.Delete(b, at, at+1)
			}
			b[at] ^= 1 << r.IntN(8)
			return b
		}
	}
	for name, fault := range map[string]func(*bench, node){
		"reset": func(b *bench, _ node) { b.boards[0].Reset() },
		"noise": func(b *bench, _ node) { b.boards[0].SetNoise(noise(5)); b.boards[1].SetNoise(noise(5)) },
		"unplug": func(b *bench, n node) {
			b.boards[0].Unplug()
			b.await(n, "State:absent", "does not exist")
			b.plug(0)
		},
	} {
		for _, roles := range [][2]link.Role{{link.Initiator, link.Target}, {link.Target, link.Initiator}} {
			t.Run(name+" "+string(roles[0]), func(t *testing.T) {
				t.Parallel()
				b := newBench(t, emu.PN532Options{})
				x := b.start(0, role(roles[0]))
				client, server := b.open(x, b.start(1, role(roles[1])), "x")
				fault(b, x)
				b.moveBothWays(client, server)
			})
		}
	}
}

// fastestBaud asks the port, since qemu-user knows no rate above 460800.
func (b *bench) fastestBaud() int {
	port, err := os.OpenFile(b.paths[0], os.O_RDWR|unix.O_NOCTTY, 0)
	b.must(err)
	defer port.Close()
	b.must(unix.IoctlSetTermios(int(port.Fd()), unix.TCSETS, &unix.Termios{Cflag: unix.B921600 | unix.CS8}))
	got, err := unix.IoctlGetTermios(int(port.Fd()), unix.TCGETS)
	if b.must(err); got.Cflag&unix.CBAUD != unix.B921600 {
		return 460800
	}
	return 921600
}

func TestChipIsFoundAtAnyRateAndRestored(t *testing.T) {
	fastest := newBench(t, emu.PN532Options{}).fastestBaud()
	for baud := 115200; baud <= fastest; baud *= 2 {
		b := newBench(t, emu.PN532Options{})
		b.boards[0].SetBaud(baud)
		n := b.start(0, role(link.Target))
		b.await(n, "State:polling", fmt.Sprint(fastest, " baud"))
		b.await(b.start(0), "State:down", "another program has locked")
		if n.stop(); b.boards[0].Baud() != 115200 {
			t.Errorf("found at %d baud, it was left at %d", baud, b.boards[0].Baud())
		}
	}
}

func TestRateFallsToWhatTheLineCarries(t *testing.T) {
	testrig.Slow(t)
	b := newBench(t, emu.PN532Options{})
	var tooFast atomic.Bool
	b.boards[0].SetNoise(func(bytes []byte, toChip bool) []byte {
		const setBaudRate = "\xd4\x10"
		if _, rate, found := strings.Cut(string(bytes), setBaudRate); found && toChip && len(bytes) < 20 {
			tooFast.Store(rate[0] > 5)
		}
		if tooFast.Load() && len(bytes) > 100 {
			bytes[50] ^= 1
		}
		return bytes
	})
	b.await(b.start(0), "State:polling", "230400 baud")
}

func TestSilentBoardAndTagAreReported(t *testing.T) {
	testrig.Slow(t)
	b := newBench(t, emu.PN532Options{})
	b.boards[0].SetNoise(func([]byte, bool) []byte { return nil })
	n := b.start(0)
	b.await(n, "State:down", "set its switches to HSU")
	b.boards[0].SetNoise(nil)
	b.air.SetTags(0, 1)
	b.await(n, "State:polling", "a tag or a phone")
}

var lossyBytes = flag.Int("lossy-bytes", 100_000, "how much TestLossyAir sends")

func TestLossyAir(t *testing.T) {
	testrig.Slow(t)
	t.Parallel()
	b := newBench(t, emu.PN532Options{})
	client, server := b.open(b.start(0, role(link.Initiator)), b.start(1, role(link.Target)), "x")
	r := rand.New(rand.NewPCG(2, 2))
	var spoiled, activations atomic.Int32
	b.air.SetFilter(func(frame []byte, _ bool) emu.Fate {
		if bytes.HasPrefix(emu.Command(frame), []byte{0xd4, 0x00}) {
			activations.Add(1)
		}
		if r.IntN(100) >= 2 {
			return emu.Arrives
		}
		spoiled.Add(1)
		return []emu.Fate{emu.Lost, emu.Damaged}[r.IntN(2)]
	})
	b.must(move(client, server, *lossyBytes))
	t.Logf("%d frames were lost or damaged", spoiled.Load())
	if activations.Load() > 0 || spoiled.Load() < 5 {
		t.Errorf("the link dropped %d times", activations.Load())
	}
}

// The initiator knows only the standard. It never invokes a service, and passes its
// turn with an empty Information PDU.
func TestPlainTargetStartsTheExchange(t *testing.T) {
	b := newBench(t, emu.PN532Options{})
	target := b.start(1, role(link.Target), lockStepSuite, plain)
	go func() {
		if ch, err := target.Broker.Connect(b.ctx, broker.Request{Name: "plain"}); err == nil {
			_, _ = target.Serve(ch).Write(testrig.Pattern(1, 3000))
		}
	}()
	board, err := pn532.Open(b.ctx, b.line(0))
	b.must(err)
	defer board.Close(b.ctx)
	var initiator *dep.Initiator
	for err = io.EOF; err != nil && b.ctx.Err() == nil; {
		initiator, err = board.Initiate(b.ctx, dep.Params{Secure: true})
	}
	b.must(err)
	entity, err := nfcsec.NewEntity(nfcsec.Config{Suites: []nfcsec.Suite{sec01.New()}, LocalID: initiator.Local().NFCID3, PeerID: initiator.Peer().NFCID3})
	b.must(err)
	var got, next []byte
	for len(got) < 3000 {
		m, err := initiator.Exchange(dep.Message{Protected: next != nil, Data: next})
		b.must(err)
		if next = nil; m.Protected {
			out := entity.Receive(m.Data)
			b.must(out.Err)
			got, next = append(got, entity.RetrieveData().Data...), out.PDU
		}
	}
	if !bytes.Equal(got, testrig.Pattern(1, 3000)) {
		t.Error("the data is wrong")
	}
}

func TestLLCPWhenThePeerLacksTheSECBit(t *testing.T) {
	for name, only106A := range map[string]bool{"found at any rate": false, "found at 106A": true} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, emu.PN532Options{})
			if only106A {
				b.air.MissTypeF()
			}
			b.air.SetFilter(func(frame []byte, _ bool) emu.Fate {
				withoutSECBit(frame)
				return emu.Arrives
			})
			x, y := b.start(0), b.start(1)
			client, server := b.open(x, y, "x")
			b.await(x, "Framing:llcp")
			b.moveBothWays(client, server)
			b.agreeSecret(x, y)
		})
	}
}
