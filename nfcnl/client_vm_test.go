//go:build vm

package nfcnl

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/nfcsecd/nfcsecd/internal/testrig/vmtest"
)

// patience limits each wait for the kernel.
const patience = 30 * time.Second

func TestVMClient(t *testing.T) {
	vmtest.Run(t, func(t *testing.T) {
		t.Run("power", testPower)
		t.Run("params", testParams)
		t.Run("cancel and close", testCancelAndClose)
		t.Run("overflow", testOverflow)
		t.Run("link", testLink)
		t.Run("unanswered link", testUnansweredLink)
		t.Run("poll ownership", testPollOwnership)
		t.Run("fresh port", testFreshPort)
	})
}

func testPower(t *testing.T) {
	c := freshPair(t)
	must(t, c.PowerOff(0))
	devices, err := c.Devices()
	must(t, err)
	same(t, devices, []Device{
		{Index: 0, Name: "nfc0", Protocols: ProtocolNFCDEP},
		{Index: 1, Name: "nfc1", Protocols: ProtocolNFCDEP, Powered: true},
	})
	is(t, c.PowerOff(0), ErrAlready)
	is(t, c.PowerOn(1), ErrAlready)
	is(t, c.StartPoll(0, ProtocolNFCDEP, 0), ErrNoDevice)
	_, err = c.Device(7)
	is(t, err, ErrNoDevice)
	_, err = c.Targets(7)
	is(t, err, ErrNoDevice)

	switches, err := filepath.Glob("/sys/class/nfc/nfc0/rfkill*/soft")
	if err != nil || len(switches) != 1 {
		t.Fatalf("rfkill switches: %v, %v", switches, err)
	}
	must(t, os.WriteFile(switches[0], []byte("1"), 0))
	is(t, c.PowerOn(0), ErrBlocked)
}

func testParams(t *testing.T) {
	c := freshPair(t)
	for _, step := range []struct{ set, want Params }{
		{Params{}, Params{1500 * time.Millisecond, 15, 2175}},
		{Params{MIU: 128}, Params{1500 * time.Millisecond, 15, 128}},
		{Params{LinkTimeout: maxLinkTimeout, ReceiveWindow: 1}, Params{maxLinkTimeout, 1, 128}},
	} {
		must(t, c.SetParams(0, step.set))
		got, err := c.Params(0)
		must(t, err)
		same(t, got, step.want)
	}
}

// testFreshPort checks that the kernel's late clean-up after one client cannot stop the
// poll of the next.
func testFreshPort(t *testing.T) {
	must(t, freshPair(t).Close()) // This frees the id that the kernel would choose first.
	used := map[uint32]bool{}
	for range 5 {
		c, err := Dial()
		must(t, err)
		port := c.raw.PID()
		must(t, c.Close())
		if used[port] {
			t.Errorf("the port id %d was used again", port)
		}
		used[port] = true
	}
}

func testCancelAndClose(t *testing.T) {
	s := subscribe(t, freshPair(t))
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	_, err := s.Next(ctx)
	is(t, err, context.DeadlineExceeded)

	vmtest.Unload(t)
	vmtest.Load(t)
	for _, want := range []Event{{Kind: DeviceRemoved}, {Kind: DeviceRemoved, Device: 1}, {Kind: DeviceAdded}, {Kind: DeviceAdded, Device: 1}} {
		same(t, next(t, s), want)
	}

	time.AfterFunc(20*time.Millisecond, func() { s.Close() })
	_, err = s.Next(t.Context())
	is(t, err, net.ErrClosed)
}

func testOverflow(t *testing.T) {
	s := subscribe(t, freshPair(t))
	must(t, s.conn.SetReadBuffer(1))
	for range 2 {
		vmtest.Unload(t)
		vmtest.Load(t)
	}
	_, err := s.Next(t.Context())
	is(t, err, ErrOverflow)

	must(t, s.conn.SetReadBuffer(1<<16))
	vmtest.Unload(t)
	vmtest.Load(t)
	for _, want := range []EventKind{DeviceRemoved, DeviceRemoved, DeviceAdded, DeviceAdded} {
		same(t, next(t, s).Kind, want)
	}
}

func testLink(t *testing.T) {
	c := freshPair(t)
	s := subscribe(t, c)
	is(t, c.Lookup(0, "urn:nfc:sn:sdp"), ErrNoLink)
	is(t, c.LinkDown(0), ErrAlready)
	is(t, c.LinkUp(0, 99), ErrNoLink)

	target := findTarget(t, c, s)
	must(t, c.LinkUp(0, target))
	same(t, next(t, s), Event{Kind: LinkUp, Device: 1, Mode: ModeTarget})
	same(t, next(t, s), Event{Kind: TargetModeActivated, Device: 1})
	same(t, next(t, s), Event{Kind: LinkUp, Device: 0, Mode: ModeInitiator, Target: target})
	device, err := c.Device(1)
	must(t, err)
	same(t, device.Mode, ModeTarget)
	is(t, c.SetParams(0, Params{LinkTimeout: time.Second}), ErrBusy)

	must(t, c.Lookup(1, "urn:nfc:sn:sdp", "urn:nfc:sn:absent"))
	want := Event{Kind: LookupResult, Device: 1, Services: []Service{{Name: "urn:nfc:sn:sdp", SAP: 1}, {Name: "urn:nfc:sn:absent"}}}
	if diff := cmp.Diff(want, next(t, s), cmpopts.SortSlices(func(a, b Service) bool { return a.Name < b.Name })); diff != "" {
		t.Error(diff)
	}

	// The link outlives the client that made it, and another can end it.
	must(t, c.Close())
	other := dial(t)
	for dev := range uint32(2) {
		must(t, other.LinkDown(dev))
		same(t, next(t, s), Event{Kind: LinkDown, Device: dev})
		must(t, other.PowerOff(dev))
	}
}

func testUnansweredLink(t *testing.T) {
	c := freshPair(t)
	target := findTarget(t, c, subscribe(t, c))
	must(t, c.StopPoll(1))
	must(t, c.LinkUp(0, target))
	is(t, c.LinkDown(0), ErrAlready)
	is(t, c.PowerOff(0), ErrBusy)
	must(t, c.DeactivateTarget(0, target))
	is(t, c.DeactivateTarget(0, target), ErrNoLink)
	must(t, c.PowerOff(0))
}

func testPollOwnership(t *testing.T) {
	owner, other := freshPair(t), dial(t)
	is(t, owner.StopPoll(0), ErrAlready)
	must(t, owner.StartPoll(0, ProtocolNFCDEP, 0))
	is(t, other.StartPoll(0, ProtocolNFCDEP, 0), ErrBusy)
	is(t, other.StopPoll(0), ErrBusy)

	// No event marks the end of a poll.
	must(t, owner.Close())
	deadline := time.Now().Add(patience)
	for !errors.Is(other.StopPoll(0), ErrAlready) {
		if time.Now().After(deadline) {
			t.Fatal("the poll outlived its client")
		}
	}
}

// freshPair returns a client for two new adapters, powered on.
func freshPair(t *testing.T) *Client {
	t.Helper()
	vmtest.Unload(t)
	vmtest.Load(t)
	c := dial(t)
	must(t, errors.Join(c.PowerOn(0), c.PowerOn(1)))
	return c
}

// findTarget polls until nfc0 has found nfc1.
func findTarget(t *testing.T, c *Client, s *Subscription) uint32 {
	t.Helper()
	must(t, errors.Join(c.StartPoll(1, 0, ProtocolNFCDEP), c.StartPoll(0, ProtocolNFCDEP, 0)))
	same(t, next(t, s), Event{Kind: TargetsFound})
	targets, err := c.Targets(0)
	if err != nil || len(targets) != 1 || targets[0].Protocols != ProtocolNFCDEP {
		t.Fatalf("targets: %+v, %v", targets, err)
	}
	return targets[0].Index
}

func dial(t *testing.T) *Client {
	t.Helper()
	c, err := Dial()
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func subscribe(t *testing.T, c *Client) *Subscription {
	t.Helper()
	s, err := c.Subscribe()
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func next(t *testing.T, s *Subscription) Event {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	e, err := s.Next(ctx)
	must(t, err)
	return e
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func is(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("got error %v, want %v", got, want)
	}
}

func same[T Event | EventKind | Mode | Params | []Device](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
}
