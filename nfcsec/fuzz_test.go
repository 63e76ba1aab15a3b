package nfcsec_test

import (
	"bytes"
	"errors"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

func FuzzParsePDU(f *testing.F) {
	for _, seed := range []string{"", "\x10\xf1key", "\x16", "\x1ftext\x00"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		pdu, err := nfcsec.ParsePDU(b)
		if err != nil && !errors.Is(err, nfcsec.ErrMalformed) || err == nil && !bytes.Equal(pdu.Append(nil), b) {
			t.Errorf("%x gave %v, %v", b, pdu, err)
		}
	})
}

// FuzzSuitePayloads replaces one PDU of a whole exchange.
func FuzzSuitePayloads(f *testing.F) {
	f.Add(false, false, uint8(0), []byte("\x10\xf1"+string(bytes.Repeat([]byte{9}, 32))))
	for _, pid := range pids {
		a, b := newEntity(f, seededConfig(f, pid, 1)), newEntity(f, seededConfig(f, pid, 2))
		pdus := handshake(f, a, b, nfcsec.SCH, pid)
		for i, pdu := range append(pdus, a.SendData([]byte("seed")).PDU) {
			f.Add(pid == pids[1], i%2 == 1, uint8(i/2), pdu)
		}
	}
	f.Fuzz(func(t *testing.T, second, sender bool, at uint8, replacement []byte) {
		pid, role := pids[0], nfcsec.Recipient
		if second {
			pid = pids[1]
		}
		if sender {
			role = nfcsec.Sender
		}
		changed := false
		x := runExchange(t, pid, role, faults{at: int(at % 4), change: func(pdu []byte) []byte {
			changed = !bytes.Equal(pdu, replacement)
			return append([]byte{}, replacement...)
		}})
		if changed && x.fate() == whole {
			t.Errorf("%x went unnoticed", replacement)
		}
	})
}
