package integration

import (
	"bufio"
	"context"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// raw sends text to the daemon as a client without our library would.
func (w *world) raw(d *testrig.Device, text string) (*net.UnixConn, *bufio.Reader) {
	w.Helper()
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: d.Socket})
	w.must(err)
	w.Cleanup(func() { conn.Close() })
	w.must(conn.SetDeadline(time.Now().Add(patience)))
	_, err = io.WriteString(conn, text)
	w.must(err)
	return conn, bufio.NewReader(conn)
}

func (w *world) answers(r *bufio.Reader, prefix string) {
	w.Helper()
	if line, err := r.ReadString('\n'); err != nil || !strings.HasPrefix(line, prefix) || strings.Contains(line, "\x1b") {
		w.Errorf("the answer was %q, %v; want %q", line, err, prefix)
	}
}

func TestSocketProtocol(t *testing.T) { testSocketProtocol(t, overSim) }

func testSocketProtocol(t *testing.T, start maker) {
	t.Run("errors", func(t *testing.T) { testErrors(start(t)) })
	t.Run("examples", func(t *testing.T) { testSocketExamples(start(t)) })
}

func testErrors(w *world) {
	client, server := w.open(w.a, w.b, "bystander")
	holder, err := w.a.Client().Listen(w.ctx, "held")
	w.must(err)
	defer holder.Close()
	for request, code := range map[string]string{
		"\n":                      "bad-request",
		"FETCH \x1b[2J\n":         "bad-request",
		"CONNECT\n":               "bad-request",
		"CONNECT Upper\n":         "bad-request",
		"CONNECT a%0AOK\n":        "bad-request",
		"CONNECT x fast\n":        "bad-request",
		"CONNECT x timeout=5\n":   "bad-request",
		strings.Repeat("x", 5000): "too-long",
		"CONNECT nobody\n":        "unknown-service",
		"LISTEN held\n":           "name-in-use",
		"ACCEPT held\n":           "name-in-use",
		"CONNECT x peer=zz\n":     "unknown-peer",
		"CONNECT x paired\n":      "not-paired",
		"ACCEPT x timeout=1ms\n":  "timeout",
	} {
		_, reply := w.raw(w.a, request)
		w.answers(reply, "ERR "+code+" ")
	}
	w.must(testrig.Both(client, server, 1, 1000))
	conn, err := w.b.Client().Connect(w.ctx, "held")
	w.must(err)
	w.must(conn.Close())
}

func testSocketExamples(w *world) {
	const page = "docs/socket.md"
	for _, client := range [][]string{
		{"sh", "-c", w.fromDocs(page, "socat")},
		{python, "-c", w.fromDocs(page, "sendall(b\"CONNECT notes")},
	} {
		listen := w.run(w.b, "nfcsec", "listen", "notes").say("welcome\n").endInput()
		w.await(w.b, testrig.Offers("notes"))
		out := w.run(w.a, client[0], client[1:]...).succeeds()
		if !strings.Contains(out, "OK peer="+w.b.ID+" paired=no suite=noise adapter=") || !strings.Contains(out, "welcome") {
			w.Errorf("%s printed %q", client[0], out)
		}
		if got := listen.succeeds(); got != "hello\n" {
			w.Errorf("%s sent %q", client[0], got)
		}
	}
	server := w.run(w.b, python, "-u", "-c", w.fromDocs(page, "recv_fds"))
	w.await(w.b, testrig.Offers("clock"))
	for range 2 {
		if got := w.run(w.a, "nfcsec", "connect", "clock").endInput().succeeds(); got == "" {
			w.Error("the clock said nothing")
		}
		server.prints(w.a.ID)
	}
}

func TestPlainClientSeesEarlyBytesHalfCloseAndReset(t *testing.T) {
	w := overSim(t)
	_, accepted := w.raw(w.b, "accept early\r\nback")
	w.await(w.b, testrig.Offers("early"))
	conn, connected := w.raw(w.a, "Connect early\nforth")
	w.must(conn.CloseWrite())
	w.answers(accepted, "OK peer="+w.a.ID)
	w.must(testrig.Expect(accepted, []byte("forth")))
	w.answers(connected, "OK peer="+w.b.ID)
	_, err := io.ReadFull(connected, make([]byte, len("back")))
	w.must(err)
	w.a.Kill()
	w.is(testrig.Expect(connected, nil), syscall.ECONNRESET)
}

func TestClientThatLeavesFreesItsName(t *testing.T) {
	w := overSim(t)
	ctx, cancel := context.WithCancel(w.ctx)
	result := testrig.Background(func() error { _, err := w.a.Client().Accept(ctx, "brief"); return err })
	w.await(w.a, testrig.Offers("brief"))
	cancel()
	w.is(result(), context.Canceled)
	w.await(w.a, func(s report.Status) bool { return len(s.Services) == 0 })
}

func TestSocketIsNotForOthers(t *testing.T) {
	w := overSim(t)
	info, err := os.Stat(w.a.Socket)
	w.must(err)
	if info.Mode().Perm() != 0o660 {
		t.Errorf("the socket has mode %v", info.Mode())
	}
}

func TestReadmeExample(t *testing.T) {
	w := newWorld(t)
	if got := w.launch(w.shell(w.fromDocs("README.md", "sim:air"))).succeeds(); got != "hello\n" {
		t.Errorf("it printed %q", got)
	}
}
