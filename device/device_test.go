//go:build linux

package device_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/nfcsecd/nfcsecd/device"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/devicetest"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/socket"
)

var selectOurs = []byte("\x00\xa4\x04\x00\x07\xf0nfcsec\x00")

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOpenNamesTheMistake(t *testing.T) {
	taken := t.TempDir()
	first, err := device.Open(device.Config{StateDir: taken})
	must(t, err)
	defer first.Close()
	free := t.TempDir()
	for want, c := range map[string]device.Config{
		"the state directory is empty":        {},
		"another command or program is using": {StateDir: taken},
		"unknown transport":                   {StateDir: free, Transports: []string{"wifi"}},
		"bad name":                            {StateDir: free, Name: "a\nb"},
		"no such file":                        {StateDir: free, Transports: []string{"sim:" + free + "/none/air,role=target"}},
	} {
		if _, err := device.Open(c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gave %v, want %q", c, err, want)
		}
	}
	again, err := device.Open(device.Config{StateDir: free})
	must(t, err) // No failure has kept the folder.
	must(t, again.Close())
}

func TestTheStateOutlastsCloseAndTheClientDoesNot(t *testing.T) {
	config := device.Config{StateDir: t.TempDir()}
	d, err := device.Open(config)
	must(t, err)
	old := d.Client()
	id, err := old.ID(t.Context())
	must(t, err)
	_, err = old.Trust(t.Context(), strings.Repeat("12", 32), socket.Terms{Label: "friend"})
	must(t, errors.Join(err, d.Close(), d.Close()))

	if answer := d.AnswerAPDU(selectOurs); !bytes.Equal(answer, []byte{0x69, 0x85}) {
		t.Errorf("a closed card answered %x", answer)
	}
	if err := d.RunReader(t.Context(), nil); err == nil || !strings.Contains(err.Error(), "closed") {
		t.Errorf("a closed reader gave %v", err)
	}
	d, err = device.Open(config)
	must(t, err)
	defer d.Close()
	if _, err := old.ID(t.Context()); !errors.Is(err, socket.ErrNoDaemon) {
		t.Errorf("the closed device's client gave %v", err)
	}
	idNow, err := d.Client().ID(t.Context())
	must(t, err)
	peers, err := d.Client().TrustedPeers(t.Context())
	if err != nil || idNow != id || len(peers) != 1 || peers[0].Label != "friend" {
		t.Errorf("%s came back as %s, with %+v (%v)", id, idNow, peers, err)
	}
}

// writeAndLeave closes a channel without waiting, as a command does.
func writeAndLeave(t *testing.T, conn *socket.Conn, data []byte) {
	_, err := conn.Write(data)
	must(t, errors.Join(err, conn.SetWriteDeadline(time.Now())))
	_ = conn.Close() // It has not waited.
}

func TestCloseDeliversClosedChannelsAndBreaksOpenOnes(t *testing.T) {
	for _, apart := range []time.Duration{0, 20 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			p, data := devicetest.NewPair(t), testrig.Pattern(1, 100_000)
			p.Slow()
			p.Touch()
			writer, reader, err := testrig.Open(t.Context(), p.A, p.B, "closed")
			must(t, err)
			forgotten, cut, err := testrig.Open(t.Context(), p.A, p.B, "open")
			must(t, err)
			if apart > 0 {
				p.Part()
			}
			writeAndLeave(t, writer, data)
			var closing errgroup.Group
			closing.Go(p.Reader.Close)
			time.Sleep(apart)
			p.Touch()
			must(t, errors.Join(testrig.Expect(reader, data), reader.Close(), closing.Wait()))
			for _, conn := range []*socket.Conn{forgotten, cut} {
				if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
					t.Errorf("an open channel read %v", err)
				}
				_ = conn.Abort()
			}
		})
	}
}

func TestCloseSaysWhenBytesAreLost(t *testing.T) {
	for name, obstruct := range map[string]func(*devicetest.Pair){
		"the devices stay apart": (*devicetest.Pair).Part,
		"the peer does not read": func(*devicetest.Pair) {},
	} {
		synctest.Test(t, func(t *testing.T) {
			p := devicetest.NewPair(t)
			p.Touch()
			writer, reader, err := testrig.Open(t.Context(), p.A, p.B, "x")
			must(t, err)
			obstruct(p)
			must(t, writer.SetWriteDeadline(time.Now().Add(time.Second)))
			_, _ = writer.Write(make([]byte, 1<<20)) // It fills every buffer.
			_ = writer.Close()
			if err := p.Reader.Close(); !errors.Is(err, syscall.ECONNRESET) {
				t.Errorf("when %s, Close gave %v", name, err)
			}
			if _, err := io.Copy(io.Discard, reader); !errors.Is(err, syscall.ECONNRESET) {
				t.Errorf("when %s, the peer read %v", name, err)
			}
			_ = reader.Abort()
		})
	}
}

// Each side closes its device the moment that it has its result, as a command does.
func TestThePeerGetsItsHalfOfASecretOrAPairing(t *testing.T) {
	agree := func(context.Context, socket.Peer, string) (bool, error) { return true, nil }
	for name, request := range map[string]func(context.Context, socket.Client) error{
		"secret": func(ctx context.Context, c socket.Client) error {
			_, _, err := c.Secret(ctx, "x")
			return err
		},
		"pairing": func(ctx context.Context, c socket.Client) error {
			_, err := c.Pair(ctx, socket.Terms{}, agree)
			return err
		},
	} {
		for range 10 {
			synctest.Test(t, func(t *testing.T) {
				p := devicetest.NewPair(t)
				p.Slow()
				p.Touch()
				var sides errgroup.Group
				for _, d := range []*device.Device{p.Reader, p.Card} {
					sides.Go(func() error { return errors.Join(request(t.Context(), d.Client()), d.Close()) })
				}
				if err := sides.Wait(); err != nil {
					t.Errorf("the %s gave %v", name, err)
				}
			})
		}
	}
}

func TestRunReaderSaysWhyItEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, gone, stuck := devicetest.Open(t, "a"), errors.New("gone"), make(chan struct{})
		defer close(stuck)
		asked := 0
		bankCard := func([]byte) ([]byte, error) {
			asked++
			return []byte{0x6a, 0x82}, nil
		}
		hang := func([]byte) ([]byte, error) {
			<-stuck
			return nil, gone
		}
		if err := d.RunReader(t.Context(), bankCard); !strings.Contains(err.Error(), "not an NFC-SEC peer") || asked != 1 {
			t.Errorf("another card was asked %d times, and gave %v", asked, err)
		}
		if err := d.RunReader(t.Context(), func([]byte) ([]byte, error) { return nil, gone }); !errors.Is(err, gone) {
			t.Errorf("a failed radio gave %v", err)
		}
		if err := d.RunReader(t.Context(), hang); !strings.Contains(err.Error(), "has not answered") {
			t.Errorf("a stuck radio gave %v", err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := d.RunReader(ctx, hang); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the end of its context gave %v", err)
		}
		var reading errgroup.Group
		reading.Go(func() error { return d.RunReader(t.Context(), hang) })
		synctest.Wait()
		if err := d.RunReader(t.Context(), bankCard); !strings.Contains(err.Error(), "already") {
			t.Errorf("a second call gave %v", err)
		}
		must(t, d.Close())
		if err := reading.Wait(); !strings.Contains(err.Error(), "closed") {
			t.Errorf("Close gave it %v", err)
		}
	})
}

func TestOpeningAndClosingLeaksNothing(t *testing.T) {
	dir := inproc.DirInMemory(t)
	t.Setenv("PCSCLITE_CSOCK_NAME", dir+"/no-pcscd")
	config := device.Config{StateDir: dir, Transports: []string{"pcsc", "sim:" + dir + "/air,role=target", "pn532:" + dir + "/no-port"}}
	cycle := func() {
		d, err := device.Open(config)
		must(t, err)
		_, err = d.Client().Listen(t.Context(), "left-open")
		must(t, err)
		d.AnswerAPDU(selectOurs)
		must(t, d.Close())
	}
	measure := func() (files int, heap int64) {
		open, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // The first run only hands objects to their finalizers.
		runtime.ReadMemStats(&stats)
		return len(open), int64(stats.HeapAlloc)
	}
	cycle()
	running := goleak.IgnoreCurrent()
	filesBefore, heapBefore := measure()
	const cycles, noise = 1000, 200 << 10 // A device that stayed would hold several kB.
	for range cycles {
		cycle()
	}
	goleak.VerifyNone(t, running)
	files, heap := measure()
	t.Logf("%d more files and %d more bytes", files-filesBefore, heap-heapBefore)
	if files > filesBefore || heap-heapBefore > noise {
		t.Error("that is a leak")
	}
}
