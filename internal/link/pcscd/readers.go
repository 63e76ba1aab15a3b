package pcscd

import (
	"bytes"
	"context"
	"encoding/binary"
	"time"
)

const (
	maxName, maxATR = 128, 33

	// The list of readers always has this many records, of which the unused have no name.
	maxReaders, recordSize = 16, 184

	signalSize = 8
)

// A Reader is one slot of a device.
type Reader struct {
	Name    string
	HasCard bool
	Events  uint32 // how often a card has come or gone
	ATR     []byte // the card's answer to reset; empty if pcscd could not power it
}

type record struct {
	Name                   [maxName]byte
	Events, State, Sharing uint32
	ATR                    [maxATR]byte
	_                      [3]byte
	ATRSize, Protocol      uint32
}

// Readers lists the readers. That touches no card.
func (c *Client) Readers() (list []Reader, _ error) {
	const present = 0x04
	raw := make([]byte, maxReaders*recordSize)
	if err := c.send(cmdGetStates, nil, nil); err != nil {
		return nil, err
	}
	if err := c.read(raw); err != nil {
		return nil, err
	}
	var records [maxReaders]record
	if _, err := binary.Decode(raw, binary.NativeEndian, &records); err != nil {
		return nil, err
	}
	for _, r := range records {
		name, _, ended := bytes.Cut(r.Name[:], []byte{0})
		switch {
		case len(name) == 0:
		case !ended || r.ATRSize > maxATR && r.State&present != 0:
			return nil, errMalformed
		case r.State&present == 0:
			list = append(list, Reader{Name: string(name), Events: r.Events})
		default:
			list = append(list, Reader{Name: string(name), HasCard: true, Events: r.Events, ATR: r.ATR[:r.ATRSize]})
		}
	}
	return list, nil
}

// Watch calls changed with the readers, at once and whenever they may have changed. It
// sleeps in between, and returns why it cannot go on.
//
// It asks for the list on a second connection. On the one that waits, pcscd may write its
// signal of a change before the list or into the middle of it, so only the count of those
// bytes can be trusted.
func Watch(ctx context.Context, path string, changed func([]Reader)) error {
	waiter, err := Dial(ctx, path)
	if err != nil {
		return err
	}
	defer waiter.Close()
	asker, err := Dial(ctx, path)
	if err != nil {
		return err
	}
	defer asker.Close()
	for {
		if err := waiter.subscribe(); err != nil {
			return err
		}
		list, err := asker.Readers()
		if err != nil {
			return err
		}
		changed(list)
		_ = waiter.conn.SetDeadline(time.Time{}) // If it fails, so does the read.
		if err := waiter.read(make([]byte, signalSize)); err != nil {
			return err
		}
	}
}

// subscribe asks for one signal at the next change, and returns once pcscd has taken note.
func (c *Client) subscribe() error {
	const firstWithoutList = 6 // Before this version, the request is answered with the list.
	err := c.send(cmdWaitForChange, nil, nil)
	if err == nil && c.minor >= firstWithoutList {
		err = c.send(cmdGetStates, nil, nil)
	}
	if err != nil {
		return err
	}
	return c.read(make([]byte, maxReaders*recordSize))
}
