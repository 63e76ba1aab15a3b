package nfcsec_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
)

func confirmedSCH(t *testing.T, c nfcsec.Config) (sender, recipient *nfcsec.Entity) {
	sender, recipient = newEntity(t, c), newEntity(t, c)
	handshake(t, sender, recipient, nfcsec.SCH, c.Suites[0].PID())
	return sender, recipient
}

func expect(t *testing.T, out nfcsec.Output, confirm nfcsec.Confirm, err error) {
	t.Helper()
	if out.Confirm != confirm || !errors.Is(out.Err, err) {
		t.Fatalf("got %v, %v; want %v, %v", out.Confirm, out.Err, confirm, err)
	}
}

func TestDuplicateIsDiscardedAndGapIsAnError(t *testing.T) {
	a, b := confirmedSCH(t, noiseConfig(t, 1))
	for range 300 { // past the wrap of the one-byte SN
		enc := a.SendData([]byte("x")).PDU
		expect(t, b.Receive(enc), nfcsec.DataAvailable, nil)
		expect(t, b.Receive(enc), nfcsec.None, nil)
		expect(t, b.RetrieveData(), nfcsec.ReturnData, nil)
		expect(t, b.RetrieveData(), nfcsec.Error, nfcsec.ErrNotAllowed)
	}
	a.SendData([]byte("lost"))
	out := b.Receive(a.SendData([]byte("after")).PDU)
	expect(t, out, nfcsec.Error, nfcsec.ErrInvalid)
	if want := "\x1finvalid content\x00"; string(out.PDU) != want || b.State(nfcsec.SCH) != nfcsec.Idle {
		t.Errorf("answered %q in state %v", out.PDU, b.State(nfcsec.SCH))
	}
}

func TestSSERunsBesideSCH(t *testing.T) {
	a, b := confirmedSCH(t, noiseConfig(t, 1))
	handshake(t, b, a, nfcsec.SSE, noise.PID)
	secret := a.RetrieveSecret().Data
	if len(secret) != 32 || !bytes.Equal(secret, b.RetrieveSecret().Data) {
		t.Error("the secrets differ")
	}
	expect(t, a.Receive(b.Terminate(nfcsec.SSE).PDU), nfcsec.Terminated, nfcsec.ErrTerminated)
	expect(t, a.RetrieveSecret(), nfcsec.Error, nfcsec.ErrNotAllowed)
	expect(t, b.Receive(a.SendData(nil).PDU), nfcsec.DataAvailable, nil)
}

func TestSendDataIsBounded(t *testing.T) {
	c := noiseConfig(t, 1)
	c.MaxPDU = 128
	a, _ := confirmedSCH(t, c)
	expect(t, a.SendData(make([]byte, 111)), nfcsec.Error, nfcsec.ErrTooLong)
	if got := len(a.SendData(make([]byte, 110)).PDU); got != 128 {
		t.Errorf("the longest PDU has %d bytes, want 128", got)
	}
}

func TestLockStepTakesTurns(t *testing.T) {
	c := noiseConfig(t, 1)
	c.LockStep = true
	a, b := confirmedSCH(t, c)
	expect(t, b.SendData(nil), nfcsec.DataSent, nfcsec.ErrNotReady)
	first := a.SendData(nil).PDU
	expect(t, a.SendData(nil), nfcsec.DataSent, nfcsec.ErrNotReady)
	b.Receive(first)
	expect(t, b.SendData(nil), nfcsec.DataSent, nil)
	b.Receive(first) // A duplicate gives no turn.
	expect(t, b.SendData(nil), nfcsec.DataSent, nfcsec.ErrNotReady)
}

func TestUnretrievedDataIsBoundedAndReported(t *testing.T) {
	a, b := confirmedSCH(t, noiseConfig(t, 1))
	for range nfcsec.MaxUnretrieved {
		expect(t, b.Receive(a.SendData(nil).PDU), nfcsec.DataAvailable, nil)
	}
	out := b.Receive(a.SendData(nil).PDU)
	expect(t, out, nfcsec.Error, nfcsec.ErrOverrun)
	if out.Unretrieved != nfcsec.MaxUnretrieved {
		t.Errorf("Unretrieved = %d", out.Unretrieved)
	}
}

func TestLinkDownEndsBothServices(t *testing.T) {
	a, _ := confirmedSCH(t, noiseConfig(t, 1))
	a.Invoke(nfcsec.SSE, noise.PID)
	outs := a.LinkDown()
	if len(outs) != 2 || a.State(nfcsec.SSE) != nfcsec.Idle || a.State(nfcsec.SCH) != nfcsec.Idle {
		t.Fatalf("LinkDown gave %+v", outs)
	}
	for _, out := range outs {
		expect(t, out, nfcsec.Terminated, nfcsec.ErrLinkDown)
	}
}

func TestUnknownSuiteIsRefusedByName(t *testing.T) {
	a, b := newEntity(t, noiseConfig(t, 1)), newEntity(t, noiseConfig(t, 2))
	out := b.Receive([]byte{0x10, 0x02})
	const want = "offered nfc-sec-02, accepted noise"
	if _, ok := errors.AsType[*nfcsec.SuiteError](out.Err); !ok || !strings.Contains(out.Err.Error(), want) {
		t.Errorf("the Recipient's user got %v", out.Err)
	}
	peer, ok := errors.AsType[*nfcsec.PeerError](a.Receive(out.PDU).Err)
	if !ok || !peer.SuiteRefused() || !strings.Contains(peer.Text, want) {
		t.Errorf("the Sender's user got %v", peer)
	}
}

func TestPeerTextIsBoundedAndQuoted(t *testing.T) {
	out := newEntity(t, noiseConfig(t, 1)).Receive(append([]byte{0x1f}, strings.Repeat("\x1b[2J\n", 500)...))
	if text := out.Err.Error(); out.PDU != nil || strings.ContainsAny(text, "\x1b\n") || len(text) > 450 {
		t.Errorf("answered %x and reported %q", out.PDU, text)
	}
}

func TestSecretsAreFreshAndBoundToTheNFCID3s(t *testing.T) {
	for _, pid := range pids {
		a, b := newEntity(t, seededConfig(t, pid, 1)), newEntity(t, seededConfig(t, pid, 2))
		seen := map[string]bool{}
		for range 5 {
			handshake(t, a, b, nfcsec.SSE, pid)
			seen[string(a.RetrieveSecret().Data)] = true
			b.Receive(a.Terminate(nfcsec.SSE).PDU)
		}
		if len(seen) != 5 {
			t.Errorf("%v made %d different secrets in 5 invocations", pid, len(seen))
		}
	}
	ours, theirs := seededConfig(t, pids[1], 1), seededConfig(t, pids[1], 2)
	ours.LocalID, ours.PeerID = nfcsec.NFCID3{1}, nfcsec.NFCID3{2}
	theirs.LocalID, theirs.PeerID = ours.PeerID, ours.LocalID
	handshake(t, newEntity(t, ours), newEntity(t, theirs), nfcsec.SSE, pids[1])
	theirs.PeerID = nfcsec.NFCID3{3}
	a, b := newEntity(t, ours), newEntity(t, theirs)
	expect(t, b.Receive(a.Receive(b.Receive(a.Invoke(nfcsec.SSE, pids[1]).PDU).PDU).PDU), nfcsec.Error, nfcsec.ErrInvalid)
}
