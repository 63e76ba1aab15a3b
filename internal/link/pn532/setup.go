package pn532

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

const (
	// The items of RFConfiguration.
	itemField, itemTimeouts, itemExchangeRetries, itemPollRetries = 0x01, 0x02, 0x04, 0x05
	itemAnalogA, itemAnalogF                                      = 0x0a, 0x0b

	fieldOn, fieldOff = 0x01, 0x02

	// With these flags of SetParameters the firmware runs ISO-DEP: as a card it answers RATS,
	// and as a reader it sends RATS. The others stay clear, so that it sends no ATR_RES unasked.
	firmwareCard, firmwareReader = 0x20, 0x10

	// A Raspberry Pi's USB serial port can delay the first answer by this long.
	firstAnswerTime = time.Second

	restoreTime = 2 * time.Second
)

// setUpCommands prepare the chip for every role.
var setUpCommands = [][]byte{
	{cmdSAMConfiguration, 0x01}, // Leave the low-battery mode.
	{cmdRFConfiguration, itemField, fieldOff},
	{cmdRFConfiguration, itemExchangeRetries, 0},
	{cmdRFConfiguration, itemPollRetries, 1, 0, 1},
	// These are the defaults, but being a target fails unless they are written.
	{cmdRFConfiguration, itemAnalogA, 0x59, 0xf4, 0x3f, 0x11, 0x4d, 0x85, 0x61, 0x6f, 0x26, 0x62, 0x87},
	{cmdRFConfiguration, itemAnalogF, 0x69, 0xff, 0x3f, 0x11, 0x41, 0x85, 0x61, 0x6f},
}

// find looks for the chip at each baud rate, since a daemon that was killed may have
// left it at any. It returns the firmware's version.
func (c *chip) find(ctx context.Context) (version string, err error) {
	for _, patience := range []time.Duration{0, firstAnswerTime} {
		for _, rate := range baudRates {
			if err := c.port.setRate(rate); errors.Is(err, errUnsupported) {
				continue
			} else if err != nil {
				return "", fmt.Errorf("the serial port has failed: %w", err)
			}
			c.abort()
			if version, err = c.firmware(ctx, patience); !errors.Is(err, errSilent) {
				return version, err
			}
		}
	}
	return "", errSilent
}

func (c *chip) firmware(ctx context.Context, patience time.Duration) (string, error) {
	const pn532 = 0x32
	c.unread = nil
	if err := c.port.write(slices.Concat(c.port.wakeUp(), encodeFrame([]byte{toChip, cmdGetFirmwareVersion}))); err != nil {
		return "", err
	}
	v, err := c.awaitResponse(ctx, cmdGetFirmwareVersion, time.Now().Add(ackTime+patience))
	switch {
	case errors.Is(err, errNoResponse), errors.Is(err, errNoisy): // At the wrong rate, there may be only noise.
		return "", errSilent
	case err != nil:
		return "", err
	case len(v) < 3 || v[0] != pn532:
		return "", fmt.Errorf("the chip on the port is no PN532 (its version is %x); name another port", v)
	}
	return fmt.Sprintf("%d.%d", v[1], v[2]), nil
}

func (c *chip) setUp(ctx context.Context) error {
	for _, command := range setUpCommands {
		if err := c.do(ctx, command[0], command[1:]...); err != nil {
			return err
		}
	}
	txAuto, err := c.command(ctx, commandTime, cmdReadRegister, regTxAuto>>8, regTxAuto&0xff)
	if err == nil && len(txAuto) != 1 {
		return errNoisy
	} else if err == nil {
		c.txAuto = txAuto[0] &^ initialFieldOn // The role card may have left that set.
	}
	return err
}

// setParameters sends nothing if the chip has these flags already.
func (c *chip) setParameters(ctx context.Context, flags byte) error {
	if c.parameters == flags {
		return nil
	}
	c.parameters = 0
	err := c.do(ctx, cmdSetParameters, flags)
	if err == nil {
		c.parameters = flags
	}
	return err
}

// restore leaves the chip as other programs expect it: idle, and at its first baud rate.
func (c *chip) restore(ctx context.Context) {
	const lastAbortTime = 10 * time.Millisecond
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), restoreTime)
	defer cancel()
	c.abort()
	if c.do(ctx, cmdRFConfiguration, itemField, fieldOff) == nil {
		_ = c.changeRate(ctx, baudRates[0]) // If it fails, find copes.
	}
	c.abort()
	time.Sleep(lastAbortTime)
}
