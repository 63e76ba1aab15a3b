package emu

import (
	"context"
	"io"
	"slices"
	"sync"
	"sync/atomic"
)

// NCI 1.0 messages, by their first two bytes. A response has its command's, with
// the message type changed.
const (
	coreReset        = 0x2000
	coreInit         = 0x2001
	coreSetConfig    = 0x2002
	rfDiscoverMap    = 0x2100
	rfDiscover       = 0x2103
	rfDiscoverSelect = 0x2104
	rfDeactivate     = 0x2106
	toResponse       = 0x2000

	creditsNotice        = 0x6006
	genericErrorNotice   = 0x6007
	interfaceErrorNotice = 0x6008
	discoverNotice       = 0x6103
	activatedNotice      = 0x6105
	deactivatedNotice    = 0x6106

	lastData, moreData = 0x0000, 0x1000
	maxPayload         = 255
)

// NCI's status bytes.
const (
	nciOK               = 0x00
	nciSyntaxError      = 0x05
	nciSemanticError    = 0x06
	nciActivationFailed = 0xa1
	nciTimeout          = 0xb2
)

// An rfState is a state of NCI's RF state machine.
type rfState int

const (
	rfIdle rfState = iota
	rfDiscovery
	rfAwaitingSelect
	rfActive
)

// An nci is a controller's firmware. This file has its commands, which run in
// serve's goroutine. What it does on the air runs in one more, and is in nci_rf.go.
type nci struct {
	station *station
	host    io.ReadWriter

	// Each command that changes these first stops the work on the air.
	config map[byte][]byte
	modes  []byte // the technologies to poll and listen on
	state  rfState
	found  []discovery // while it awaits a selection

	chained  []byte
	outgoing chan []byte // whole messages from the host
	stopRF   func()
	onAir    bool        // it is in any state but rfIdle
	offered  atomic.Bool // it is in rfAwaitingSelect
}

// serve returns when the host's pipe is closed.
func (c *nci) serve() {
	c.config, c.outgoing, c.stopRF = map[byte][]byte{}, make(chan []byte, 1), func() {}
	defer c.toIdle()
	for {
		packet := make([]byte, 3+maxPayload)
		n, err := c.host.Read(packet)
		if err != nil {
			return
		}
		c.station.air.crossBus()
		if code := uint16(packet[0])<<8 | uint16(packet[1]); code == lastData || code == moreData {
			c.takeData(packet[3:n], code == moreData)
		} else {
			c.command(code, packet[3:n])
		}
	}
}

// send leaves a failure for serve to notice.
func (c *nci) send(code uint16, payload ...byte) {
	_, _ = c.host.Write(append([]byte{byte(code >> 8), byte(code)}, counted(payload)...))
}

func (c *nci) sendData(data []byte) {
	for ; len(data) > maxPayload; data = data[maxPayload:] {
		c.send(moreData, data[:maxPayload]...)
	}
	c.send(lastData, data...)
}

func (c *nci) takeData(data []byte, more bool) {
	const entries, connection, credits = 1, 0, 1
	c.send(creditsNotice, entries, connection, credits)
	if c.chained = append(c.chained, data...); more {
		return
	}
	select {
	case c.outgoing <- c.chained:
	default: // The host has sent out of turn.
	}
	c.chained = nil
}

// startRF runs work on the air until stopRF is called.
func (c *nci) startRF(work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	c.stopRF = func() { cancel(); running.Wait(); c.stopRF = func() {} }
	c.onAir = true
}

// toIdle returns the state that it left.
func (c *nci) toIdle() rfState {
	c.stopRF()
	c.station.switchOff()
	c.offered.Store(false)
	was := c.state
	c.state, c.chained, c.onAir = rfIdle, nil, false
	return was
}

func (c *nci) command(code uint16, args []byte) {
	respond := func(payload ...byte) { c.send(code+toResponse, payload...) }
	switch {
	case code == coreReset:
		const version, configurationReset = 0x10, 1
		c.toIdle()
		clear(c.config)
		respond(nciOK, version, configurationReset)
	case code == coreInit: // No features, three interfaces, then the sizes and the maker.
		respond(nciOK, 0, 0, 0, 0, 3, 1, 2, 3, 1, 0, 0, maxPayload, 0, 1, 0x04, 0, 0, 0, 0)
	case code == rfDeactivate && len(args) == 1 && c.onAir:
		c.deactivate(args[0])
	case code == rfDiscoverSelect && len(args) == 3 && c.awaitsSelection(args[0]):
		respond(nciOK)
		c.startRF(func(ctx context.Context) { c.selected(ctx, args[0], args[1]) })
	case code == rfDeactivate, code == rfDiscoverSelect, c.onAir:
		respond(nciSemanticError)
	case code == coreSetConfig && len(args) >= 3:
		c.config[args[1]] = args[3:]
		respond(nciOK, 0)
	case code == rfDiscoverMap:
		respond(nciOK)
	case code == rfDiscover && len(args)%2 == 1:
		c.modes = nil
		for pair := range slices.Chunk(args[1:], 2) {
			c.modes = append(c.modes, pair[0])
		}
		respond(nciOK)
		c.state = rfDiscovery
		c.startRF(c.discover)
	default:
		respond(nciSyntaxError)
	}
}

// deactivate ends the work on the air. A target that is only put to sleep leaves the controller
// waiting for the host's next choice.
func (c *nci) deactivate(kind byte) {
	const idle, sleeping, hostRequest = 0, 1, 0
	was := c.toIdle()
	c.send(rfDeactivate+toResponse, nciOK)
	if was != rfActive {
		return
	}
	if kind != sleeping {
		c.send(deactivatedNotice, idle, hostRequest)
		return
	}
	c.state, c.onAir = rfAwaitingSelect, true
	c.offered.Store(true)
	c.send(deactivatedNotice, sleeping, hostRequest)
}

// awaitsSelection reports whether the host has been offered a target of this number.
func (c *nci) awaitsSelection(number byte) bool {
	if !c.offered.Load() {
		return false
	}
	c.stopRF() // It has nothing left to do.
	return c.state == rfAwaitingSelect && number >= 1 && int(number) <= len(c.found)
}
