package integration

import (
	"errors"
	"fmt"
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

func TestBreakNamesItsCause(t *testing.T) {
	for cause, event := range map[string]func(w *world, listen *program){
		"the peer's program failed":         func(w *world, listen *program) { w.must(listen.cmd.Process.Kill()) },
		"the peer's daemon stopped":         func(w *world, _ *program) { w.must(w.b.Stop()) },
		"the daemon on this device stopped": func(w *world, _ *program) { w.a.Kill() },
		"no tap came within 100ms":          func(w *world, _ *program) { w.field.MoveTo("") },
		"no longer paired with this device": func(w *world, _ *program) { w.run(w.b, "nfcsec", "unpair", "a").succeeds() },
	} {
		t.Run(cause, func(t *testing.T) {
			w := overSim(t, "--resume", "100ms")
			w.run(w.b, "nfcsec", "trust", w.a.ID, "--label", "a").succeeds()
			listen := w.run(w.b, "nfcsec", "listen", "x", "--peer", "a")
			w.await(w.b, testrig.Offers("x"))
			connect := w.run(w.a, "nfcsec", "connect", "x").say("hello\n")
			listen.prints("hello")
			connect.tells("connected to")
			event(w, listen)
			connect.fails(cause)
		})
	}
}

func TestRefusedLocalServiceIsNamed(t *testing.T) {
	w := overSim(t)
	w.run(w.b, "nfcsec", "expose", "web", "--unpaired", "unix:"+w.path("nobody"))
	w.await(w.b, testrig.Offers("web"))
	w.run(w.a, "nfcsec", "connect", "web").say("GET /\n").endInput().fails("the peer's local service refused the connection")
}

func TestCloseSucceedsOnlyIfDelivered(t *testing.T) {
	w := overSim(t)
	for _, survives := range []bool{true, false} {
		writer, reader := w.open(w.a, w.b, fmt.Sprint(survives))
		w.field.MoveTo("")
		w.await(w.a, isWaiting)
		if !survives {
			w.must(reader.Abort())
			w.await(w.b, func(s report.Status) bool { return len(s.Channels) == 0 })
		}
		_, err := io.WriteString(writer, "the only copy")
		w.must(err)
		closed := testrig.Background(writer.Close)
		w.field.MoveTo(w.path("b.air"))
		if survives {
			w.must(errors.Join(closed(), testrig.Expect(reader, []byte("the only copy")), reader.Close()))
			w.await(w.b, func(s report.Status) bool { return len(s.Channels) == 0 })
		} else {
			w.is(closed(), syscall.ECONNRESET)
		}
	}
}

func TestCloseThatCannotWaitStillSends(t *testing.T) {
	w := overSim(t)
	writer, reader := w.open(w.a, w.b, "x")
	w.field.MoveTo("")
	_, err := io.WriteString(writer, "later")
	w.must(errors.Join(err, writer.SetWriteDeadline(time.Now())))
	reading := testrig.Background(func() error { _, err := writer.Read(make([]byte, 1)); return err })
	w.is(writer.Close(), os.ErrDeadlineExceeded)
	w.is(reading(), net.ErrClosed)
	w.field.MoveTo(w.path("b.air"))
	w.must(testrig.Expect(reader, []byte("later")))
}

func TestForwardStaysWithItsDevice(t *testing.T) {
	w := overSim(t)
	other := strings.Repeat("0", 64)
	w.run(w.a, "nfcsec", "trust", other, "--label", "sensor").succeeds()
	forward := w.run(w.a, "nfcsec", "forward", "web", "unix:"+w.path("local"), "--peer", "sensor", "--timeout", "100ms")
	forward.tells("connections to")
	w.run(w.a, "nfcsec", "unpair", "sensor").succeeds()
	w.run(w.a, "nfcsec", "trust", w.b.ID, "--label", "sensor").succeeds()
	w.await(w.a, testrig.Linked)
	conn, err := net.Dial("unix", w.path("local"))
	w.must(err)
	defer conn.Close()
	forward.tells("this request is for " + other)
}
