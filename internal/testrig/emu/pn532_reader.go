package emu

import (
	"context"
	"slices"
)

// listTypeA is the rest of InListPassiveTarget at 106A. If the firmware may, it sends RATS to
// each target that speaks ISO-DEP, even to one that speaks NFC-DEP too.
func (c *pn532) listTypeA(ctx context.Context, targets []*identity) []byte {
	var list []byte
	wasSelected := c.hasSelected
	for _, id := range targets {
		isCard := id.speaksISODEP() && !id.speaksDEP()
		if isCard && wasSelected { // A selected card ignores polls until its power is cut.
			continue
		}
		c.hasSelected = c.hasSelected || isCard
		var ats []byte
		var activated *identity
		if id.speaksISODEP() && c.sendsRATS {
			var err error
			if ats, err = c.station.activateCard(ctx, id); err != nil {
				continue
			}
			activated = id
		}
		c.cards = append(c.cards, activated)
		list = slices.Concat(list, []byte{byte(len(c.cards)), id.sensRes[1], id.sensRes[0], id.selRes}, counted(id.uid()), ats)
	}
	return append([]byte{byte(len(c.cards))}, list...)
}

// dataExchange is InDataExchange with a card. The firmware chains frames, and grants more time.
// It is not known to undo a target's setting of Mode, so here it does not.
func (c *pn532) dataExchange(ctx context.Context, number byte, apdu []byte) []byte {
	if number == 0 || int(number) > len(c.cards) || c.cards[number-1] == nil {
		return []byte{pn532WrongState}
	}
	if c.registers[pn532Mode]&addsStartByte != 0 {
		return []byte{pn532Timeout}
	}
	answer, err := c.station.transmit(ctx, c.cards[number-1], apdu)
	if err != nil {
		return []byte{pn532Timeout}
	}
	return append([]byte{pn532OK}, answer...)
}

// releaseCards deselects the cards. To a card, that is the same as a lost field.
func (c *pn532) releaseCards() {
	c.cards = nil
	c.station.switchOff()
}
