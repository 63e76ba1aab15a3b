package integration

import (
	"errors"
	"fmt"
	"io"
	"syscall"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

const (
	bulk     = 100_000
	noResume = "--resume=0"
)

func TestStreams(t *testing.T) {
	testTransfers(t, overSim)
	t.Run("eight streams", func(t *testing.T) { testEightStreams(overSim(t), bulk) })
	t.Run("stalled reader", func(t *testing.T) { testStalledReader(overSim(t), 0) })
	testBreaks(t, overSim)
}

func testTransfers(t *testing.T, start maker) {
	t.Run("both ways", func(t *testing.T) {
		w := start(t)
		w.exchange(w.a, w.b, "there", bulk)
		w.exchange(w.b, w.a, "back", bulk)
	})
	t.Run("write then close", func(t *testing.T) { testWriteThenClose(start(t)) })
}

func testBreaks(t *testing.T, start maker) {
	t.Run("lost link", func(t *testing.T) {
		w := start(t, noResume)
		testBreak(w, w.cut)
	})
	t.Run("killed daemon", func(t *testing.T) {
		w := start(t, noResume)
		for _, d := range []*testrig.Device{w.a, w.b} {
			testBreak(w, d.Kill)
			w.must(d.Start(w.ctx))
		}
		w.exchange(w.a, w.b, "after", 1000)
	})
	t.Run("twenty links", func(t *testing.T) { testManyLinks(start(t, noResume), 20) })
}

func testEightStreams(w *world, size int) {
	var streams []func() error
	for i := range 8 {
		from, to := w.a, w.b
		if i%2 == 1 {
			from, to = to, from
		}
		client, server := w.open(from, to, fmt.Sprint("stream", i))
		streams = append(streams, func() error { return testrig.Both(client, server, uint64(i), size) })
	}
	for i := range streams {
		streams[i] = testrig.Background(streams[i])
	}
	for _, result := range streams {
		w.must(result())
	}
}

// testStalledReader keeps a second stream busy for as long as the stall lasts.
func testStalledReader(w *world, stall time.Duration) {
	data := testrig.Pattern(1, 500_000)
	writer, reader := w.open(w.a, w.b, "stalled")
	written := testrig.Background(func() error { return testrig.Exchange(writer, data, nil) })
	for i, since := 0, time.Now(); i < 3 || time.Since(since) < stall; i++ {
		w.exchange(w.a, w.b, fmt.Sprint("other", i), 500)
	}
	if c := w.await(w.a, testrig.Linked).Channels[0]; c.Service != "stalled" || c.Sent >= uint64(len(data)) {
		w.Fatalf("the stalled stream was never held back: %+v", c)
	}
	w.must(testrig.Exchange(reader, nil, data))
	w.must(written())
}

func testWriteThenClose(w *world) {
	data := testrig.Pattern(2, 30_000)
	writer, reader := w.open(w.b, w.a, "brief")
	_, err := writer.Write(data)
	w.must(errors.Join(err, writer.Close()))
	w.must(testrig.Expect(reader, data))
}

// testBreak breaks a library's channel and a command's, each in mid-stream.
func testBreak(w *world, cause func()) {
	listen := w.run(w.b, "nfcsec", "listen", "cli").say("from b\n")
	w.await(w.b, testrig.Offers("cli"))
	connect := w.run(w.a, "nfcsec", "connect", "cli").say("from a\n")
	listen.prints("from a")
	connect.prints("from b")
	client, server := w.open(w.a, w.b, "library")
	data := testrig.Pattern(3, 5000)
	_, err := client.Write(data[:4000])
	w.must(err)

	cause()
	w.is(testrig.Expect(server, data), syscall.ECONNRESET)
	w.is(testrig.Expect(client, nil), syscall.ECONNRESET)
	listen.fails("the channel broke")
	connect.fails("the channel broke")
}

func testManyLinks(w *world, links int) {
	for i := range links {
		w.exchange(w.a, w.b, fmt.Sprint("data", i), 600)
		client, server := w.open(w.b, w.a, fmt.Sprint("witness", i))
		w.cut()
		w.is(testrig.Expect(client, nil), syscall.ECONNRESET)
		w.is(testrig.Expect(server, nil), syscall.ECONNRESET)
	}
}

func TestProgramThatDiesIsNoEndOfFile(t *testing.T) {
	w := overSim(t)
	l, err := w.b.Client().Listen(w.ctx, "doomed")
	w.must(err)
	defer l.Close()
	p := w.run(w.a, "nfcsec", "connect", "doomed").say("part")
	conn, err := l.AcceptConn()
	w.must(err)
	_, err = io.ReadFull(conn, make([]byte, 4))
	w.must(errors.Join(err, p.cmd.Process.Kill()))
	w.is(testrig.Expect(conn, nil), syscall.ECONNRESET)
}

func TestWriterLearnsThatTheReaderLeft(t *testing.T) {
	w := overSim(t)
	writer, reader := w.open(w.a, w.b, "unread")
	w.must(reader.Close())
	w.is(testrig.Exchange(writer, testrig.Pattern(4, 1<<20), nil), syscall.ECONNRESET)
	for _, d := range []*testrig.Device{w.a, w.b} {
		w.await(d, func(s report.Status) bool { return len(s.Channels) == 0 })
	}
}
