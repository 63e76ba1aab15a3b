package pn532

import (
	"bytes"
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

// The values of the register Mode.
const (
	modeAtReset       = 0x3b
	modeOnly106A      = 0x3f // the detector of other rates is off
	modeAddsStartByte = 0x7b // the chip strips and adds the start byte of NFC-DEP at 106A
)

// A waitSetup is one way to wait for an initiator. Which mixtures of these settings work on a
// real chip is not documented, so each setup is one that libnfc or nfcpy uses.
type waitSetup struct {
	selRes   byte
	initMode byte // TgInitAsTarget's mode
	mode     byte // the register Mode
	radio    byte // the registers TxMode and RxMode
	txAuto   byte // bits to add to that register
}

// The bits of TgInitAsTarget's mode.
const passiveOnly, depOnly, cardOnly = 0x01, 0x02, 0x04

var (
	// waitForDEP is nfcpy's listen_dep, limited to passive mode as in libnfc. It hears every rate, and no card reader.
	waitForDEP = waitSetup{selRes: selResDEP, initMode: passiveOnly | depOnly, mode: modeAddsStartByte, radio: anyRate}

	// waitAt106A is nfcpy's listen_tta. It hears both NFC-DEP and a card reader, at 106A only.
	waitAt106A = waitSetup{selRes: selResDEP | selResCard, initMode: passiveOnly, mode: modeOnly106A, radio: withCRC}

	// waitAsCard is libnfc's emulation of a card.
	waitAsCard = waitSetup{selRes: selResCard, initMode: passiveOnly | cardOnly, mode: modeAtReset, radio: withCRC, txAuto: initialFieldOn}
)

// waitsInTurn are for the roles auto and target. Every known initiator polls at 106A, so the
// wait that serves them all comes most often.
var waitsInTurn = []waitSetup{waitAt106A, waitAt106A, waitForDEP}

// An activation is how an initiator has chosen the chip.
type activation struct {
	asCard        bool
	rate          dep.Rate
	atrReq        []byte // from its length on, unless asCard
	addsStartByte bool   // see modeAddsStartByte
}

// listen waits to be activated. It fails with errNoPeer if nobody came in time.
func (c *chip) listen(ctx context.Context, id identity, setup waitSetup, wait time.Duration) (activation, error) {
	const asCard, rateShift, rateBits = 0x08, 4, 0x07
	nfcid2 := slices.Concat(depNFCID2, id.nfcid2[:])
	args := slices.Concat(
		[]byte{setup.initMode, 0x04, 0x00}, id.uid[:], []byte{setup.selRes}, // SENS_RES, UID and SEL_RES
		nfcid2, make([]byte, 8), []byte{0xff, 0xff}, // with padding and the system code
		nfcid2, []byte{0, 0}, []byte{0, 0}, // NFCID3, and neither general nor historical bytes
	)
	if err := c.setParameters(ctx, firmwareCard); err != nil {
		return activation{}, err
	}
	err := c.set(ctx, setting{regMode, setup.mode}, setting{regTxMode, setup.radio}, setting{regRxMode, setup.radio}, setting{regTxAuto, c.txAuto | setup.txAuto})
	if err != nil {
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
	return activation{
		asCard:        response[0]&asCard != 0,
		rate:          dep.Rate(response[0] >> rateShift & rateBits),
		atrReq:        bytes.TrimPrefix(response[1:], []byte{startByte}),
		addsStartByte: setup.mode == modeAddsStartByte,
	}, nil
}
