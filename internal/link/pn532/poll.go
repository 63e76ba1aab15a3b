package pn532

import (
	"bytes"
	"context"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
)

// guardTime is how long a target may need, once the field is on, before it hears a poll. It
// also needs the field to be off for this long before it forgets the last poll.
const guardTime = 5 * time.Millisecond

// The kinds of target in InListPassiveTarget.
const at106A, at212F = 0, 1

// depNFCID2 starts the NFCID2 of a target that speaks NFC-DEP.
var depNFCID2 = []byte{0x01, 0xfe}

// A found is a target that has answered a poll.
type found struct {
	rate   dep.Rate
	nfcid2 []byte // at 212F

	// These are set at 106A.
	number byte // the firmware's
	selRes byte
	uid    []byte
}

func (f found) speaksDEP() bool    { return f.rate != dep.Rate106A || f.selRes&selResDEP != 0 }
func (f found) speaksISODEP() bool { return f.selRes&selResCard != 0 }

// poll looks once for a target of each technology, and fails with errNoPeer if there is none.
// The firmware sends no RATS, so a target that speaks both protocols can still get NFC-DEP.
func (c *chip) poll(ctx context.Context, fastest dep.Rate) (found, error) {
	const oneTarget, nfcid2At, nfcid2End = 1, 4, 12
	if err := c.setParameters(ctx, firmwareCard); err != nil {
		return found{}, err
	}
	if err := c.switchField(ctx, fieldOn); err != nil {
		return found{}, err
	}
	f, err := c.command(ctx, commandTime, cmdInListPassiveTarget, oneTarget, at212F, 0x00, 0xff, 0xff, 0x00, 0x00)
	if err != nil {
		return found{}, err
	}
	whyNone := errNoPeer
	switch {
	case len(f) < nfcid2End || f[0] == 0:
	case !bytes.HasPrefix(f[nfcid2At:], depNFCID2):
		whyNone = link.ErrTag
	case fastest >= dep.Rate212F:
		return found{rate: dep.Rate212F, nfcid2: f[nfcid2At:nfcid2End]}, nil
	}
	targets, err := c.listTypeA(ctx, oneTarget)
	switch {
	case err != nil:
		return found{}, err
	case len(targets) == 0:
		return found{}, whyNone
	}
	return targets[0], nil
}

// switchField returns once the targets have noticed.
func (c *chip) switchField(ctx context.Context, state byte) error {
	err := c.do(ctx, cmdRFConfiguration, itemField, state)
	time.Sleep(guardTime)
	return err
}

// listTypeA polls at 106A, for one target or for two.
func (c *chip) listTypeA(ctx context.Context, most byte) ([]found, error) {
	response, err := c.command(ctx, commandTime, cmdInListPassiveTarget, most, at106A)
	if err != nil {
		return nil, err
	}
	return parseTypeA(response, c.parameters&firmwareReader != 0), nil
}

// parseTypeA returns the targets that are whole. After a count, each is:
//
//	number || SENS_RES (2) || SEL_RES || length || UID || the ATS, if the firmware has asked for one
func parseTypeA(response []byte, withATS bool) (targets []found) {
	const selResAt, lengthAt, head = 3, 4, 5
	if len(response) == 0 {
		return nil
	}
	count, rest := int(response[0]), response[1:]
	for len(targets) < count && len(rest) >= head {
		end := head + int(rest[lengthAt])
		if end > len(rest) {
			break
		}
		target := found{rate: dep.Rate106A, number: rest[0], selRes: rest[selResAt], uid: rest[head:end]}
		targets, rest = append(targets, target), rest[end:]
		if withATS && target.speaksISODEP() && len(rest) > 0 {
			rest = rest[min(int(rest[0]), len(rest)):] // An ATS starts with its own length.
		}
	}
	return targets
}
