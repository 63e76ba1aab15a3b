//go:build vm

package llcp

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/testrig/vmtest"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

func testPacketConn(t *testing.T) {
	t.Run("binding", testBinding)
	t.Run("addresses", testAddresses)
	t.Run("sizes", testSizes)
	t.Run("backlog survives close", testPacketBacklog)
	t.Run("overrun", testPacketOverrun)
	t.Run("waits end", testPacketWaitsEnd)
	t.Run("link down", testPacketLinkDown)
}

func (p *pair) listenPacket(dev uint32, name string) *PacketConn {
	p.t.Helper()
	c, err := ListenPacket(dev, name)
	must(p.t, err)
	p.t.Cleanup(func() { c.Close() })
	must(p.t, c.SetDeadline(time.Now().Add(patience)))
	return c
}

// packetConns brings the link up and returns a socket on each side, and b's SAP.
func (p *pair) packetConns() (a, b *PacketConn, to SAP) {
	p.t.Helper()
	p.linkUp(func() { a, b = p.listenPacket(0, service), p.listenPacket(1, service) })
	p.lookup(1, service)
	return a, b, p.lookup(0, service)
}

func expectDatagram(t *testing.T, c *PacketConn, want []byte) SAP {
	t.Helper()
	buf := make([]byte, MaxMIU)
	n, from, err := c.ReadFrom(buf)
	if err != nil || !bytes.Equal(buf[:n], want) {
		t.Fatalf("read %d bytes, %v; want the %d that were sent", n, err, len(want))
	}
	return from
}

func readError(c *PacketConn) error {
	_, _, err := c.ReadFrom(make([]byte, MaxMIU))
	return err
}

func testBinding(t *testing.T) {
	p := newPair(t, nfcnl.Params{})
	first := p.listenPacket(0, service)
	_, err := ListenPacket(0, service)
	is(t, err, ErrNameTaken)
	is(t, err, unix.EADDRINUSE)
	_, err = Listen(0, service)
	is(t, err, ErrNameTaken)
	must(t, first.Close())
	p.listenPacket(0, service)

	_, err = ListenPacket(7, service)
	is(t, err, ErrNoDevice)
	for _, name := range []string{"", strings.Repeat("n", 64)} {
		if _, err := ListenPacket(0, name); !strings.Contains(fmt.Sprint(err), "use 1 to 63") {
			t.Errorf("a name of %d bytes gave %v", len(name), err)
		}
	}
}

func testAddresses(t *testing.T) {
	p := newPair(t, nfcnl.Params{})
	var a, b *PacketConn
	p.linkUp(func() {
		a, b = p.listenPacket(0, service), p.listenPacket(1, service)
		p.listenPacket(1, "urn:nfc:sn:first")
	})
	p.lookup(0, "urn:nfc:sn:first")
	toB := p.lookup(0, service)

	if sap, ok := a.LocalSAP(); ok {
		t.Errorf("SAP %d before any lookup", sap)
	}
	is(t, a.WriteTo([]byte("early"), toB), ErrNoSAP)
	toA := p.lookup(1, service)
	if sap, ok := a.LocalSAP(); !ok || sap != toA || toA == toB {
		t.Fatalf("LocalSAP is %d, %v; want %d, unlike the peer's %d", sap, ok, toA, toB)
	}
	for _, to := range []SAP{0, 1, 64} {
		if err := a.WriteTo(nil, to); !strings.Contains(fmt.Sprint(err), "from 2 to 63") {
			t.Errorf("writing to SAP %d gave %v", to, err)
		}
	}

	must(t, a.WriteTo([]byte("ping"), toB))
	must(t, b.WriteTo([]byte("pong"), toA))
	if fromA, fromB := expectDatagram(t, b, []byte("ping")), expectDatagram(t, a, []byte("pong")); fromA != toA || fromB != toB {
		t.Errorf("senders were %d and %d, want %d and %d", fromA, fromB, toA, toB)
	}
}

func testSizes(t *testing.T) {
	const smallMIU = 200
	p := newPair(t, nfcnl.Params{})
	must(t, p.client.SetParams(0, nfcnl.Params{MIU: smallMIU}))
	a, b, toB := p.packetConns()
	toA, _ := a.LocalSAP()
	if miu, err := b.RemoteMIU(); miu != smallMIU || err != nil {
		t.Errorf("RemoteMIU is %d, %v; want %d", miu, err, smallMIU)
	}
	is(t, b.WriteTo(noise(smallMIU+1), toA), ErrTooLong)
	is(t, a.WriteTo(noise(MaxMIU+1), toB), ErrTooLong)

	longest := noise(MaxMIU)
	for _, datagram := range [][]byte{longest, nil, []byte("too long"), []byte("next")} {
		must(t, a.WriteTo(datagram, toB))
	}
	expectDatagram(t, b, longest)
	expectDatagram(t, b, nil)
	_, _, err := b.ReadFrom(make([]byte, 3))
	is(t, err, io.ErrShortBuffer)
	expectDatagram(t, b, []byte("next"))
}

func testPacketBacklog(t *testing.T) {
	const count, size = 70, 249 // more than the queue holds
	a, b, to := newPair(t, nfcnl.Params{}).packetConns()
	data := noise(count * size)
	for i := range count {
		must(t, a.WriteTo(data[i*size:][:size], to))
	}
	must(t, a.Close())
	for i := range count {
		expectDatagram(t, b, data[i*size:][:size])
	}
}

func testPacketOverrun(t *testing.T) {
	vmtest.AllowComplaints(t)
	p := newPair(t, nfcnl.Params{})
	a, b, to := p.packetConns()
	shrinkReceiveBuffer(t, b.sock)
	const count = 8
	for range count {
		must(t, a.WriteTo(noise(200), to))
	}
	p.lookup(0, service)
	for range count {
		is(t, readError(b), ErrOverrun)
	}
}

func testPacketWaitsEnd(t *testing.T) {
	p := newPair(t, nfcnl.Params{})
	a, _, to := p.packetConns()
	p.stall()
	flood := func() error {
		for {
			if err := a.WriteTo(make([]byte, MaxMIU), to); err != nil {
				return err
			}
		}
	}

	must(t, a.SetDeadline(time.Now().Add(5*instant)))
	is(t, flood(), os.ErrDeadlineExceeded)
	is(t, readError(a), os.ErrDeadlineExceeded)
	must(t, a.SetDeadline(time.Time{}))

	waiting := []func() error{
		background(flood),
		background(func() error { return readError(a) }),
		background(func() error { return a.Drain(p.ctx) }),
	}
	is(t, a.Drain(soon(t)), context.DeadlineExceeded)
	must(t, a.Close())
	for _, result := range waiting {
		is(t, result(), net.ErrClosed)
	}
	is(t, a.Close(), net.ErrClosed)
}

func testPacketLinkDown(t *testing.T) {
	p := newPair(t, nfcnl.Params{})
	a, b, to := p.packetConns()
	reading := background(func() error { return readError(a) })
	last := noise(1000)
	must(t, a.WriteTo([]byte("first"), to))
	must(t, a.WriteTo(last, to))
	must(t, a.Drain(p.ctx))
	p.linkDown()

	expectDatagram(t, b, []byte("first"))
	expectDatagram(t, b, last)
	is(t, readError(b), ErrDisconnected)
	is(t, reading(), ErrDisconnected)
	is(t, a.WriteTo([]byte("stale"), to), ErrDisconnected)
	is(t, a.Drain(p.ctx), ErrDisconnected)
	if sap, ok := a.LocalSAP(); ok {
		t.Errorf("SAP %d after the link", sap)
	}

	a, b, to = p.packetConns()
	must(t, a.WriteTo([]byte("fresh"), to))
	expectDatagram(t, b, []byte("fresh"))
}
