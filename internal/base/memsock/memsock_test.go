package memsock

import (
	"errors"
	"io"
	"net"
	"syscall"
	"testing"

	"golang.org/x/net/nettest"
)

func TestNetConn(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
		a, b := Pair()
		return finishing{a}, finishing{b}, func() { _, _ = a.Close(), b.Close() }, nil
	})
}

// A finishing closes as an ordinary socket does.
type finishing struct{ *Conn }

func (c finishing) Close() error { return c.Finish() }

func TestOnlyFinishIsACleanEnd(t *testing.T) {
	for _, c := range []struct {
		end  func(*Conn) error
		want error
	}{{(*Conn).Finish, nil}, {(*Conn).Close, syscall.ECONNRESET}} {
		writer, reader := Pair()
		_, _ = io.WriteString(writer, "last words")
		_ = writer.CloseWrite()
		_ = c.end(writer)
		got, err := io.ReadAll(reader)
		if string(got) != "last words" || !errors.Is(err, c.want) || !errors.Is(reader.AwaitFinish(), c.want) {
			t.Errorf("read %q and %v, want %v", got, err, c.want)
		}
	}
}

func TestASocketThatNobodyTakesBreaks(t *testing.T) {
	server, client := Pair()
	handed, err := server.HandOver("OK\n")
	if err != nil {
		t.Fatal(err)
	}
	client.Close()
	if _, err := handed.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("the read gave %v", err)
	}
	if _, err := server.HandOver("OK\n"); !errors.Is(err, syscall.EPIPE) {
		t.Errorf("the next one gave %v", err)
	}
}
