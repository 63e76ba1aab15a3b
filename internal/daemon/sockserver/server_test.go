package sockserver

import (
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
)

func TestReplies(t *testing.T) {
	l, err := unixsock.Listen("unix", filepath.Join(t.TempDir(), "s"))
	if err != nil {
		t.Fatal(err)
	}
	d, id := inproc.NewDevice(t, "a"), strings.Repeat("ab", 32)
	var serving sync.WaitGroup
	serving.Go(func() { Serve(t.Context(), l, d.Broker, slog.New(slog.DiscardHandler)) })
	t.Cleanup(serving.Wait)
	for _, c := range []struct{ request, want string }{
		{"status\r\n", "OK\n" + `{"id":"` + d.ID},
		{"STATUS", "ERR bad-request the request has no line ending"},
		{strings.Repeat("x", 100_000), "ERR too-long "},
		{"TRUST " + id + " label=my%20board\n", "OK peer=" + id + "\n"},
		{"PEERS\n", "OK\n" + `[{"id":"` + id + `","label":"my board"`},
		{"UNPAIR my%20board\n", "OK peer=" + id + "\n"},
		{"PEERS\n", "OK\n[]\n"},
		{"SECRET k json timeout=1ms\n", `ERR timeout {"cause":"no peer`},
		{"PEERS paired json\n", `ERR bad-request {"cause":"unknown`},
		{"PEERS paired\n", `ERR bad-request unknown or repeated option "paired"; PEERS takes []` + "\n"},
		{"SECRET k timeout=1ms\n", "ERR timeout "},
	} {
		conn, err := net.DialUnix("unix", nil, l.Addr().(*net.UnixAddr))
		if err != nil {
			t.Fatal(err)
		}
		_, _ = io.WriteString(conn, c.request)
		_ = conn.CloseWrite()
		if got, err := io.ReadAll(conn); err != nil || !strings.HasPrefix(string(got), c.want) {
			t.Errorf("%.40q got %q, %v", c.request, got, err)
		}
		conn.Close()
	}
}
