//go:build linux

package socket_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/socket"
)

// stillWaits requires that the test's daemons still keep a channel for the next tap. A call that
// has returned by then has not waited for that tap.
func stillWaits(t *testing.T, daemon socket.Client) {
	t.Helper()
	status, err := daemon.Status(t.Context())
	if must(t, err); len(status.Channels) != 1 || status.Channels[0].State != "waiting" {
		t.Errorf("the channels are %+v", status.Channels)
	}
}

func TestHTTPKeepsItsTimeoutsWhileTheDevicesAreApart(t *testing.T) {
	onBoth(t, func(t *testing.T, p pair) {
		p.Touch()
		l, err := p.B.Listen(t.Context(), "web")
		must(t, err)
		idle := make(chan struct{}, 1)
		server := &http.Server{
			Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { p.Part(); fmt.Fprint(w, "late") }),
			ConnState: func(_ net.Conn, s http.ConnState) {
				if s == http.StateIdle {
					idle <- struct{}{}
				}
			},
		}
		go func() { _ = server.Serve(l) }()
		ctx, cancel := context.WithCancel(t.Context())
		go func() { <-idle; cancel() }()
		client := http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return p.A.Connect(ctx, "web") }}}
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://peer/", nil)
		must(t, err)
		if _, err := client.Do(request); !errors.Is(err, context.Canceled) {
			t.Errorf("the request gave %v", err)
		}
		stillWaits(t, p.A)
		must(t, server.Shutdown(t.Context()))
		stillWaits(t, p.B)
	})
}

func TestCloseThatCutsAReadShortWaitsOnlyWhileBytesMove(t *testing.T) {
	testrig.Slow(t)
	for _, apart := range []bool{false, true} {
		onBoth(t, func(t *testing.T, p pair) {
			data := testrig.Pattern(1, 15_000)
			p.Slow()
			p.Touch()
			writer, reader, err := testrig.Open(t.Context(), p.A, p.B, "x")
			must(t, err)
			if apart {
				p.Part()
			}
			_, err = writer.Write(data)
			must(t, err)
			go func() { _, _ = writer.Read(make([]byte, 1)) }() // Whether it comes before Close or during it, it is cut short.
			if err := writer.Close(); apart != errors.Is(err, os.ErrDeadlineExceeded) || !apart && err != nil {
				t.Errorf("with the devices apart: %v, Close gave %v", apart, err)
			}
			p.Touch()
			must(t, errors.Join(testrig.Expect(reader, data), reader.Close()))
		})
	}
}

func TestErrorsHaveCodesAndNameNoCommand(t *testing.T) {
	onBoth(t, func(t *testing.T, p pair) {
		ctx := t.Context()
		p.Touch()
		picky, hasty := p.A, p.A
		picky.Paired, hasty.Timeout = true, time.Millisecond
		errorOf := func(_ *socket.Conn, err error) error { return err }
		_, unpair := p.A.Unpair(ctx, strings.Repeat("0", 64))
		_, _, meet := hasty.Meet(ctx, "x")
		for _, c := range []struct {
			err  error
			code socket.Code
		}{
			{errorOf(picky.Connect(ctx, "x")), socket.ErrNotPaired}, {errorOf(p.A.Connect(ctx, "x")), socket.ErrUnknownService},
			{errorOf(p.A.WithPeer("who").Connect(ctx, "x")), socket.ErrUnknownPeer}, {errorOf(socket.Client{Path: "none"}.Connect(ctx, "x")), socket.ErrNoDaemon},
			{unpair, socket.ErrNotPaired}, {meet, socket.ErrTimeout}, {p.A.JoinFleet(ctx, "# a comment", false), socket.ErrBadRequest},
		} {
			if !errors.Is(c.err, c.code) || errors.Is(c.err, socket.ErrLimit) || regexp.MustCompile(`nfcsecd? [a-z]|--|start nfcsecd`).MatchString(c.err.Error()) {
				t.Errorf("got %q, want %s", c.err, c.code)
			}
		}
	})
}
