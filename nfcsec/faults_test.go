package nfcsec_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

// A fate is how an exchange ended for the victim.
type fate string

const (
	whole      fate = "every message arrived"
	stalled    fate = "it waits for a PDU that was lost or discarded"
	malformed  fate = "malformed"
	unexpected fate = "unexpected"
	invalid    fate = "invalid"
	noSuite    fate = "suite refused"
	terminated fate = "terminated"
	toldError  fate = "it received ERROR"
	unbound    fate = "the channel bindings differ"
	peerCaught fate = "the peer found its answer invalid"
)

func (x *exchange) fate() fate {
	_, told := errors.AsType[*nfcsec.PeerError](x.err)
	_, refused := errors.AsType[*nfcsec.SuiteError](x.err)
	switch {
	case told && errors.Is(x.peerErr, nfcsec.ErrInvalid):
		return peerCaught
	case told:
		return toldError
	case refused:
		return noSuite
	case x.err == nil && len(x.received) == len(messages):
		return whole
	}
	for err, f := range map[error]fate{
		nil: stalled, nfcsec.ErrMalformed: malformed, nfcsec.ErrUnexpected: unexpected,
		nfcsec.ErrInvalid: invalid, nfcsec.ErrTerminated: terminated,
	} {
		if errors.Is(x.err, err) {
			return f
		}
	}
	return fate(x.err.Error())
}

// A trial runs faults against one suite and role.
type trial struct {
	*testing.T
	pid    nfcsec.PID
	victim nfcsec.Role
}

func eachTrial(t *testing.T, run func(trial)) {
	for _, pid := range pids {
		for role, name := range []string{nfcsec.Sender: "Sender", nfcsec.Recipient: "Recipient"} {
			t.Run(fmt.Sprintf("%v/%s", pid, name), func(t *testing.T) {
				t.Parallel()
				run(trial{t, pid, nfcsec.Role(role)})
			})
		}
	}
}

// expect also requires that nothing from the spoilt PDU on was delivered,
// unless the whole exchange was.
func (tr trial) expect(name string, f faults, want fate) {
	tr.Helper()
	x := runExchange(tr.T, tr.pid, tr.victim, f)
	if got := x.fate(); got != want || want != whole && len(x.received) > max(0, f.at-2) {
		tr.Errorf("%s at PDU %d: %s after %q; want %s", name, f.at, got, x.received, want)
	}
}

// pdus returns the peer's two handshake PDUs and first ENC, unspoilt.
func (tr trial) pdus() [][]byte { return runExchange(tr.T, tr.pid, tr.victim, faults{}).fromPeer[:3] }

// afterLoss is the fate when the peer's PDU never counts: in full duplex the
// next ENC shows the gap, and otherwise both sides wait.
func (tr trial) afterLoss(at int) fate {
	switch {
	case at == 1 && tr.victim == nfcsec.Sender && tr.pid == noise.PID:
		return unexpected // The peer is confirmed, and sends an ENC.
	case at >= 2 && tr.pid == noise.PID:
		return invalid
	}
	return stalled
}

// sepFate is the fate of a PDU whose first byte has changed.
func (tr trial) sepFate(at int, changed []byte) fate {
	pdu, err := nfcsec.ParsePDU(changed)
	switch {
	case changed[0]&0x30 == 0 && at == 0 && tr.victim == nfcsec.Recipient:
		return stalled // It answers an SSE, which the peer refuses.
	case changed[0]&0x30 == 0:
		return tr.afterLoss(at) // The ERROR is for the SSE, and the SCH misses a PDU.
	case err != nil:
		return malformed
	case pdu.Type == nfcsec.TypeTmn:
		return terminated
	}
	return unexpected
}

// flipFate is the one fate that a PDU with this byte changed may have.
func (tr trial) flipFate(at, i int, original, changed []byte) fate {
	actReq := at == 0 && tr.victim == nfcsec.Recipient
	lastSNByte := map[nfcsec.PID]int{noise.PID: 1, sec01.PID: 3}[tr.pid]
	switch {
	case i == 0:
		return tr.sepFate(at, changed)
	case actReq && i == 1:
		return noSuite
	case at == 2 && i == lastSNByte && changed[i] == original[i]-1:
		return tr.afterLoss(at) // SN equals SNV, so 12.3 discards it.
	case at == 0 && tr.pid == sec01.PID && i >= len(original)-4:
		return unbound // No MAC of the suite covers a nonce's last four bytes.
	case at > 0, tr.pid == noise.PID && !actReq:
		return invalid
	case tr.pid == noise.PID:
		return peerCaught // Any 32 bytes are a key; message 2 proves which was seen.
	}
	// Only a point off the curve shows at once. Else the keys differ, and the
	// Recipient is first to notice.
	if pdu, _ := nfcsec.ParsePDU(changed); actReq || !onCurve(pdu.Payload[:25]) {
		return invalid
	}
	return peerCaught
}

func TestEveryBitFlip(t *testing.T) {
	eachTrial(t, func(tr trial) {
		for at, original := range tr.pdus() {
			for bit := range 8 * len(original) {
				changed := bytes.Clone(original)
				changed[bit/8] ^= 1 << (bit % 8)
				tr.expect(fmt.Sprint("bit ", bit), faults{at: at, change: func([]byte) []byte { return changed }},
					tr.flipFate(at, bit/8, original, changed))
			}
		}
	})
}

func TestEveryTruncation(t *testing.T) {
	eachTrial(t, func(tr trial) {
		for at, original := range tr.pdus() {
			for n := range original {
				want := invalid
				if n == 0 || n == 1 && original[0]&15 == byte(nfcsec.TypeActReq) {
					want = malformed
				}
				tr.expect(fmt.Sprint("length ", n), faults{at: at, change: func(b []byte) []byte { return b[:n] }}, want)
			}
		}
	})
}

func TestMisplacedPDUs(t *testing.T) {
	eachTrial(t, func(tr trial) {
		tr.expect("no fault", faults{}, whole)
		for at := range 4 {
			tr.expect("drop", faults{at: at, drop: true}, tr.afterLoss(at))
			tr.expect("reorder", faults{at: at, reorder: true}, tr.afterLoss(at))
			if at == 0 && tr.victim == nfcsec.Recipient { // It is Idle, and has sent nothing.
				tr.expect("TMN", faults{at: at, tmn: true}, whole)
				continue
			}
			tr.expect("TMN", faults{at: at, tmn: true}, terminated)
			tr.expect("crossed ACT_REQ", faults{at: at, cross: true}, unexpected)
		}
		tr.expect("repeat", faults{at: 0, repeat: true}, unexpected)
		tr.expect("repeat", faults{at: 1, repeat: true}, unexpected)
		tr.expect("repeat", faults{at: 3, repeat: true}, whole)
		tr.expect("replay of the handshake", faults{at: 2, replay: true}, unexpected)
		tr.expect("replay of an ENC", faults{at: 4, replay: true}, invalid)
		tr.expect("reflect", faults{at: 1, reflect: true}, unexpected)

		// A reflected ENC is a duplicate if it has the SN of the last one counted.
		want := whole
		if tr.pid == noise.PID && tr.victim == nfcsec.Sender {
			want = invalid
		}
		tr.expect("reflect", faults{at: 3, reflect: true}, want)
	})
}

func TestReplayedHandshakeFails(t *testing.T) {
	eachTrial(t, func(tr trial) {
		e := newEntity(t, seededConfig(t, tr.pid, 9))
		if tr.victim == nfcsec.Sender {
			e.Invoke(nfcsec.SCH, tr.pid)
		}
		recorded := tr.pdus()
		out := e.Receive(recorded[0])
		if out.Err == nil {
			out = e.Receive(recorded[1])
		}
		expect(tr.T, out, nfcsec.Error, nfcsec.ErrInvalid)
	})
}

func TestLowOrderKeys(t *testing.T) {
	weak := map[nfcsec.PID][]string{
		noise.PID: { // The points of order 1, 2, 4 and 8, and p and p + 1.
			"0000000000000000000000000000000000000000000000000000000000000000",
			"0100000000000000000000000000000000000000000000000000000000000000",
			"e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800",
			"5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157",
			"ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
			"edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
			"eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
		},
		sec01.PID: { // P-192's only such point is the identity. Then x = p, and a point of the twist.
			"00000000000000000000000000000000000000000000000000",
			"02fffffffffffffffffffffffffffffffeffffffffffffffff",
			"02000000000000000000000000000000000000000000000001",
		},
	}
	eachTrial(t, func(tr trial) {
		for _, key := range weak[tr.pid] {
			x := runExchange(tr.T, tr.pid, tr.victim, faults{change: func(b []byte) []byte {
				pdu, _ := nfcsec.ParsePDU(b)
				_, _ = hex.Decode(pdu.Payload, []byte(key))
				return b
			}})
			if x.fate() != invalid || nfcsec.Type(x.fromVictim[0]&15) != nfcsec.TypeError || len(x.fromPeer) > 1 {
				tr.Errorf("the key %s was not refused at once: %v", key, x.err)
			}
		}
	})
}
