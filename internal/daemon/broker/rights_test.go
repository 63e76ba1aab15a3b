package broker_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/throttle"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

func setAllowed(t *testing.T, d *inproc.Device, peer string, list allow.List) {
	t.Helper()
	_, err := d.Broker.SetAllowed(t.Context(), root, peer, list)
	must(t, err)
}

// try opens a channel to a service that takes only paired peers, and closes it.
func try(t *testing.T, from, to *inproc.Device, connect request) error {
	t.Helper()
	l, err := to.Broker.Listen(t.Context(), request{Name: connect.Name, Paired: true})
	must(t, err)
	defer l.Close()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	go func() {
		if ch, err := l.Accept(ctx); err == nil {
			<-ctx.Done()
			ch.Abort()
		}
	}()
	connect.Timeout = 20 * time.Second
	ch, err := from.Broker.Connect(ctx, connect)
	if err == nil {
		ch.Abort()
	}
	return err
}

func wantRefusal(t *testing.T, err error, text string) {
	t.Helper()
	if wantCode(t, err, fault.NotPaired); err != nil && !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %q", err, text)
	}
}

func TestOutsideItsListAPeerIsAStranger(t *testing.T) {
	touching(t, func(t *testing.T, board, laptop *inproc.Device) {
		pair(t, laptop, board, request{Label: "board", Allow: "logs"})
		must(t, try(t, board, laptop, request{Name: "logs"}))
		wantRefusal(t, try(t, board, laptop, request{Name: "ssh"}), "does not allow it this service")
		must(t, try(t, laptop, board, request{Name: "ssh", Peer: "board"}))

		go func() { _, _ = board.Broker.Connect(t.Context(), request{Name: "public"}) }()
		ch, err := laptop.Broker.Accept(t.Context(), request{Name: "public"})
		if must(t, err); ch.Peer.Paired || ch.Peer.StoredLabel() != "" {
			t.Errorf("a service for anyone was told of %+v", ch.Peer)
		}

		_, _, err = laptop.Broker.Secret(t.Context(), request{Name: "disk", Paired: true})
		wantRefusal(t, err, `lacks "disk"`)
		go func() { _, _, _ = board.Broker.Secret(t.Context(), request{Name: "disk"}) }()
		_, _, err = laptop.Broker.Secret(t.Context(), request{Name: "disk", Peer: "board"})
		must(t, err)

		if pair(t, laptop, board, request{}).Allow != "logs" {
			t.Error("pairing again changed the list")
		}
	})
}

func TestRequirePairedHidesWhatIsOutsideTheList(t *testing.T) {
	touching(t, func(t *testing.T, board, laptop *inproc.Device) {
		pair(t, laptop, board, request{Allow: allow.None})
		l, err := laptop.Broker.Listen(t.Context(), request{Name: "held"})
		must(t, err)
		defer l.Close()
		for _, name := range []string{"held", "free"} {
			_, err := board.Broker.Connect(t.Context(), request{Name: name})
			wantRefusal(t, err, "does not allow")
		}
	}, func(_ *stack.Config, s *stack.Settings) { s.RequirePaired = true })
}

func TestAShorterListActsAtOnce(t *testing.T) {
	touching(t, func(t *testing.T, board, laptop *inproc.Device) {
		pair(t, laptop, board, request{Label: "board"})
		lost, _ := open(t, board, laptop, request{Name: "ssh"}, request{Name: "ssh", Paired: true})
		open(t, board, laptop, request{Name: "logs"}, request{Name: "logs", Paired: true})
		open(t, laptop, board, request{Name: "web", Peer: "board"}, request{Name: "web"})
		setAllowed(t, laptop, "board", "logs")
		if err := testrig.Expect(lost, nil); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("the board read %v", err)
		}
		time.Sleep(time.Second)
		if s := status(laptop); len(s.Channels) != 2 || s.Ended[0].Service != "ssh" {
			t.Errorf("the status is %+v", s)
		}
	})
}

// A log collects what a device records.
type log struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *log) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(b)
}

func (l *log) count(pattern string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(regexp.MustCompile(pattern).FindAllString(l.text.String(), -1))
}

func (l *log) option(c *stack.Config, _ *stack.Settings) {
	c.Log = slog.New(slog.NewTextHandler(l, nil))
}

func TestTheJournalSaysWhoOpenedWhatAndAStrangerCannotFloodIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var journal log
		d, friend, stranger := inproc.NewDevice(t, "d", journal.option), inproc.NewDevice(t, "friend"), inproc.NewDevice(t, "stranger")
		for range 2 * throttle.Burst {
			part := tap(stranger, d)
			wantCode(t, try(t, stranger, d, request{Name: "ssh"}), fault.NotPaired)
			part()
		}
		if lines := journal.count("\n"); lines > 2*throttle.Burst+10 {
			t.Errorf("the stranger caused %d lines", lines)
		}
		defer tap(friend, d)()
		user := access.Caller{UID: uint32(os.Geteuid())}
		pair(t, d, friend, request{Caller: user, Allow: "logs"})
		open(t, friend, d, request{Name: "logs"}, request{Caller: user, Name: "logs"})
		wantCode(t, try(t, friend, d, request{Name: "ssh"}), fault.NotPaired)
		setAllowed(t, d, "friend", allow.None)
		_, err := d.Broker.Unpair(t.Context(), root, "friend")
		must(t, err)
		time.Sleep(throttle.Period)
		who, uid := " peer="+friend.ID+" label=friend ", fmt.Sprint("uid=", user.UID)
		for _, line := range []string{
			`"peer paired"` + who + "allow=logs " + uid, `"channel opened"` + who + "service=logs direction=in " + uid, `"channel refused"` + who + "service=ssh direction=in reason=.* uid=0",
			`"rights changed"` + who + "allow=none uid=0", `"peer unpaired"` + who + "uid=0", `"lines left out" kind="channels of strangers"`,
		} {
			if n := journal.count(line); n != 1 {
				t.Errorf("there are %d lines with %s", n, line)
			}
		}
	})
}
