package pn532

import (
	"context"
	"errors"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link/isodep"
)

// cardRadio returns the radio of a chip that a reader has activated. The firmware runs
// ISO-DEP, and passes whole APDUs. abort must end ctx.
func cardRadio(ctx context.Context, c *chip, abort func()) isodep.Radio {
	return isodep.Radio{
		Abort: abort,
		Receive: func() ([]byte, error) {
			const moreData = 0x40
			response, err := c.command(ctx, targetPatience, cmdTgGetData)
			isPart := err == nil && len(response) > 0 && response[0]&moreData != 0
			for err == nil && len(response) > 0 && response[0] == moreData {
				response, err = c.command(ctx, targetPatience, cmdTgGetData)
			}
			apdu, err := radioResult(response, err)
			if isPart { // It is longer than any short APDU. An empty one gets the same status word.
				apdu = nil
			}
			return apdu, plainly(err)
		},
		Send: func(answer []byte) error {
			_, err := radioResult(c.command(ctx, commandTime, cmdTgSetData, answer...))
			return plainly(err)
		},
	}
}

// plainly replaces the errors that speak of NFC-DEP.
func plainly(err error) error {
	if errors.Is(err, dep.ErrTimeout) || errors.Is(err, dep.ErrDamaged) {
		return errors.New("the reader is no longer heard")
	}
	return err
}
