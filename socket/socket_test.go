//go:build linux

package socket_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/nettest"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/socket"
)

func TestNetConn(t *testing.T) {
	touchingOnBoth(t, func(t *testing.T, a, b socket.Client) {
		var count atomic.Int32
		nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
			client, server, err := testrig.Open(context.WithoutCancel(t.Context()), a, b, fmt.Sprint("nettest", count.Add(1)))
			return client, server, func() { _, _ = client.Close(), server.Close() }, err
		})
	})
}

func TestRefusals(t *testing.T) {
	touchingOnBoth(t, func(t *testing.T, a, _ socket.Client) {
		if _, err := a.WithPeer("").Connect(t.Context(), "x"); err == nil || !strings.Contains(err.Error(), "the peer is empty") {
			t.Errorf("an empty peer gave %v", err)
		}
		a.Paired = true
		for name, code := range map[string]string{"": "bad-request", "Upper": "bad-request", "x": "not-paired"} {
			_, err := a.Connect(t.Context(), name)
			if e, ok := errors.AsType[*socket.Error](err); !ok || e.Code != code {
				t.Errorf("%q gave %v", name, err)
			}
		}
	})
}

func TestTimeoutsAreThoseOfPackageNet(t *testing.T) {
	touchingOnBoth(t, func(t *testing.T, a, b socket.Client) {
		client, server, err := testrig.Open(t.Context(), a, b, "stalled")
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = server.Abort() }()
		_, _ = client.Write([]byte("never confirmed, since the server stays open"))
		_ = client.SetDeadline(time.Now())
		_, readErr := client.Read(make([]byte, 1))
		a.Timeout = time.Millisecond
		_, acceptErr := a.Accept(t.Context(), "x")
		for _, err := range []error{readErr, acceptErr, client.Close()} {
			if e, ok := errors.AsType[net.Error](err); !ok || !e.Timeout() || !os.IsTimeout(err) || !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("%v is no timeout", err)
			}
		}
		if want := "read nfcsec: i/o timeout"; readErr.Error() != want {
			t.Errorf("got %q, want %q", readErr, want)
		}
	})
}

func TestNameIsFreeOnceCloseReturns(t *testing.T) {
	touchingOnBoth(t, func(t *testing.T, a, _ socket.Client) {
		for range 200 {
			l, err := a.Listen(t.Context(), "x")
			if err != nil {
				t.Fatal(err)
			}
			if _, err := a.Listen(t.Context(), "x"); err == nil {
				t.Fatal("the name was held twice")
			}
			l.Close()
			if _, err := l.Accept(); !errors.Is(err, net.ErrClosed) {
				t.Fatalf("Accept after Close gave %v", err)
			}
		}
	})
}

// Close ends a Read with an error, and a reader's usual answer to an error is Abort.
func TestAbortDoesNotUndoClose(t *testing.T) {
	touchingOnBoth(t, func(t *testing.T, a, b socket.Client) {
		for round := range 200 {
			client, server, err := testrig.Open(t.Context(), a, b, fmt.Sprint("round", round))
			if err != nil {
				t.Fatal(err)
			}
			// At end of file Read does not block, so the reader is running when Close starts.
			_ = server.CloseWrite()
			_, _ = io.Copy(io.Discard, client)
			reading := make(chan struct{})
			var reader sync.WaitGroup
			reader.Go(func() {
				close(reading)
				for err := io.EOF; errors.Is(err, io.EOF); {
					_, err = client.Read(make([]byte, 1))
				}
				_ = client.Abort()
			})
			<-reading
			_ = client.Close()
			reader.Wait()
			if _, err := server.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
				t.Fatalf("in round %d, the peer read %v", round, err)
			}
			_ = server.Close()
		}
	})
}
