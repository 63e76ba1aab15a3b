package nfcsec_test

import (
	"errors"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
)

// fillingNotes makes a VFY PDU of this many bytes.
type fillingNotes int

func (n fillingNotes) Note(r nfcsec.NoteRequest) []byte { return make([]byte, int(n)-r.Overhead) }

func TestHandshakePDUMustFitTheLink(t *testing.T) {
	for side := range 2 {
		for length, want := range map[fillingNotes]error{nfcsec.MinMaxPDU: nil, nfcsec.MinMaxPDU + 1: nfcsec.ErrTooLong} {
			configs := [2]nfcsec.Config{noiseConfig(t, 1), noiseConfig(t, 2)}
			configs[side].MaxPDU, configs[side].Notes = nfcsec.MinMaxPDU, length
			entities := [2]*nfcsec.Entity{newEntity(t, configs[0]), newEntity(t, configs[1])}
			var got error
			for to, out := 1, entities[0].Invoke(nfcsec.SCH, noise.PID); out.PDU != nil; to = 1 - to {
				if out = entities[to].Receive(out.PDU); to == side && got == nil {
					got = out.Err
				}
			}
			if confirmed := entities[side].State(nfcsec.SCH) == nfcsec.ConfirmedSCH; !errors.Is(got, want) || confirmed != (want == nil) {
				t.Errorf("side %d, with a PDU of %d bytes, got %v", side, length, got)
			}
		}
	}
}
