package pn532

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

// The bits of SEL_RES, which say what a target speaks.
const selResCard, selResDEP = 0x20, 0x40

// An identity is what the chip tells a poll.
type identity struct {
	uid    [3]byte // the chip puts 08 before it, which marks it as random
	nfcid2 [6]byte
}

func newIdentity() (id identity) {
	rand.Read(id.uid[:])
	rand.Read(id.nfcid2[:])
	return id
}

// An activation is how an initiator has chosen the chip.
type activation struct {
	asCard bool
	rate   dep.Rate
	atrReq []byte // unless asCard
}

// listen waits to be activated as one of the kinds in selRes. It fails with errNoPeer if nobody came in time.
func (c *chip) listen(ctx context.Context, id identity, selRes byte, wait time.Duration) (activation, error) {
	const (
		passiveOnly, depOnly, cardOnly = 0x01, 0x02, 0x04
		asCard, rateShift, rateBits    = 0x08, 4, 0x07
	)
	mode, startByteMode := byte(passiveOnly), byte(modeAddsStartByte)
	switch selRes {
	case selResDEP:
		mode |= depOnly
	case selResCard:
		mode, startByteMode = mode|cardOnly, modePassesStartByte
	}
	nfcid2 := slices.Concat(depNFCID2, id.nfcid2[:])
	args := slices.Concat(
		[]byte{mode, 0x04, 0x00}, id.uid[:], []byte{selRes}, // SENS_RES, UID and SEL_RES
		nfcid2, make([]byte, 8), []byte{0xff, 0xff}, // with padding and the system code
		nfcid2, []byte{0, 0}, []byte{0, 0}, // NFCID3, and neither general nor historical bytes
	)
	if err := c.set(ctx, setting{regMode, startByteMode}, setting{regTxMode, anyRate}, setting{regRxMode, anyRate}); err != nil {
		return activation{}, err
	}
	response, err := c.command(ctx, wait, cmdTgInitAsTarget, args...)
	switch {
	case errors.Is(err, errNoResponse):
		return activation{}, errNoPeer
	case err != nil:
		return activation{}, err
	case len(response) < 2 || dep.Rate(response[0]>>rateShift&rateBits) > dep.Rate424F:
		return activation{}, errNoPeer
	}
	return activation{response[0]&asCard != 0, dep.Rate(response[0] >> rateShift & rateBits), response[1:]}, nil
}
