//go:build vm

package llcp

import (
	"context"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/testrig/vmtest"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

func testSniffer(t *testing.T) {
	t.Run("unprivileged", testUnprivileged)
	t.Run("frames", testSnifferFrames)
}

func testSnifferFrames(t *testing.T) {
	p := newPair(t, nfcnl.Params{})
	s, err := Sniff(0)
	must(t, err)
	defer s.Close()
	_, err = s.Next(soon(t))
	is(t, err, context.DeadlineExceeded)

	a, b, to := p.packetConns()
	out := noise(MaxMIU)
	must(t, a.WriteTo(out, to))
	from := expectDatagram(t, b, out)
	must(t, b.WriteTo([]byte("back"), from))
	expectDatagram(t, a, []byte("back"))

	// The capture outlasts the link, and what it holds outlasts the adapter.
	p.linkDown()
	vmtest.Unload(t)
	is(t, readError(a), ErrDisconnected)
	var datagrams []Frame
	for {
		f, err := s.Next(p.ctx)
		if err != nil {
			is(t, err, ErrDisconnected)
			break
		}
		if f.Type == UI {
			datagrams = append(datagrams, f)
		}
	}
	want := []Frame{
		{Direction: Sent, Destination: to, Source: from, Type: UI, Payload: out},
		{Direction: Received, Destination: from, Source: to, Type: UI, Payload: []byte("back")},
	}
	if diff := cmp.Diff(want, datagrams, cmpopts.IgnoreFields(Frame{}, "PDU")); diff != "" {
		t.Error(diff)
	}
}

func testUnprivileged(t *testing.T) {
	const nobody = 65534
	p := newPair(t, nfcnl.Params{})
	must(t, unix.Setresuid(-1, nobody, -1))
	defer func() { must(t, unix.Setresuid(-1, 0, -1)) }()

	_, err := Sniff(0)
	is(t, err, unix.EPERM)
	p.listenPacket(0, service)
}
