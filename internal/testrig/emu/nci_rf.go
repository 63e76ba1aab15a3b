package emu

import (
	"context"
	"crypto/rand"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

// Technologies with their modes, protocols, interfaces and configuration tags.
const (
	pollA, pollF, listenF = 0x00, 0x02, 0x82

	protocolType2, protocolISODEP, protocolDEP    = 0x02, 0x04, 0x05
	interfaceFrame, interfaceISODEP, interfaceDEP = 0x01, 0x02, 0x03

	initiatorGeneralBytes, targetGeneralBytes = 0x29, 0x61
)

const (
	// A discovery cycle polls each technology once, and listens for this long and
	// up to a quarter more, so that two controllers do not stay in step.
	listenTime = 256 * time.Millisecond

	nciATRWait = 500 * time.Millisecond
)

// A discovery is a target that answered a poll.
type discovery struct {
	*identity
	mode byte
}

func (d discovery) protocols() (list []byte) {
	if d.mode == pollA && d.speaksISODEP() {
		list = append(list, protocolISODEP)
	}
	if d.speaksDEP() {
		list = append(list, protocolDEP)
	}
	if len(list) == 0 {
		return []byte{protocolType2}
	}
	return list
}

func (d discovery) parameters() []byte {
	if d.mode == pollA {
		return slices.Concat(d.sensRes[:], counted(d.uid()), counted([]byte{d.selRes}))
	}
	return append([]byte{byte(dep.Rate424F)}, counted(d.sensfRes()[2:])...)
}

func (d discovery) rate() dep.Rate {
	if d.mode == pollA {
		return dep.Rate106A
	}
	return dep.Rate424F
}

// discover polls and listens in turn. The firmware activates a lone target by
// itself, whatever its protocol, and leaves the choice among several targets or protocols to the host.
func (c *nci) discover(ctx context.Context) {
	for ctx.Err() == nil {
		switch c.found = c.pollPhase(ctx); {
		case len(c.found) > 1, len(c.found) == 1 && len(c.found[0].protocols()) > 1:
			c.offer()
			return
		case len(c.found) == 1 && c.initiate(ctx, 1, c.found[0].protocols()[0]):
			return
		}
		c.station.switchOff()
		c.listenPhase(ctx)
	}
}

func (c *nci) pollPhase(ctx context.Context) (found []discovery) {
	for _, mode := range []byte{pollA, pollF} {
		if len(found) == 0 && slices.Contains(c.modes, mode) {
			for _, id := range c.station.discover(ctx, discovery{mode: mode}.rate()) {
				found = append(found, discovery{id, mode})
			}
		}
	}
	return found
}

func (c *nci) offer() {
	c.state = rfAwaitingSelect
	c.offered.Store(true)
	const last, more = 0, 2
	var notices [][]byte
	for i, d := range c.found {
		for _, protocol := range d.protocols() {
			notices = append(notices, slices.Concat([]byte{byte(i + 1), protocol, d.mode}, counted(d.parameters())))
		}
	}
	for i, notice := range notices {
		kind := byte(more)
		if i == len(notices)-1 {
			kind = last
		}
		c.send(discoverNotice, append(notice, kind)...)
	}
}

func (c *nci) selected(ctx context.Context, number, protocol byte) {
	c.offered.Store(false)
	if !c.initiate(ctx, number, protocol) {
		c.offered.Store(true)
		c.send(genericErrorNotice, nciActivationFailed)
	}
}

// initiate activates a target that was found, and carries data until ctx ends.
func (c *nci) initiate(ctx context.Context, number, protocol byte) (activated bool) {
	d := c.found[number-1]
	switch protocol {
	case protocolDEP:
		params := dep.Params{General: c.config[initiatorGeneralBytes]}
		copy(params.NFCID3[:], d.nfcid2[:])
		link, err := activate(ctx, c.station, d.rate(), params, nciATRWait)
		if err != nil {
			return false
		}
		c.announce(number, interfaceDEP, protocol, d.mode, d.parameters(), counted(link.atrRes))
		c.carryData(ctx, link.transceive)
	case protocolISODEP:
		ats, err := c.station.activateCard(ctx, d.identity)
		if err != nil {
			return false
		}
		c.announce(number, interfaceISODEP, protocol, d.mode, d.parameters(), counted(ats[1:]))
		c.carryData(ctx, func(ctx context.Context, apdu []byte) ([]byte, error) {
			return c.station.transmit(ctx, d.identity, apdu)
		})
	default:
		c.announce(number, interfaceFrame, protocol, d.mode, d.parameters(), nil)
	}
	return true
}

// carryData exchanges the host's messages with the active target, until ctx ends.
func (c *nci) carryData(ctx context.Context, exchange func(context.Context, []byte) ([]byte, error)) {
	for {
		select {
		case data := <-c.outgoing:
			if answer, err := exchange(ctx, data); err == nil {
				c.sendData(answer)
			} else if ctx.Err() == nil {
				const connection = 0
				c.send(interfaceErrorNotice, nciTimeout, connection)
			}
		case <-ctx.Done():
			return
		}
	}
}

func (c *nci) announce(number, rfInterface, protocol, mode byte, parameters, activation []byte) {
	const credits, rate = 1, byte(dep.Rate424F)
	select {
	case <-c.outgoing: // It was meant for the last link.
	default:
	}
	c.state = rfActive
	c.send(activatedNotice, slices.Concat([]byte{number, rfInterface, protocol, mode, maxPayload, credits},
		counted(parameters), []byte{mode, rate, rate}, counted(activation))...)
}

// listenPhase lasts for listenTime, or for as long as a link that begins in it.
func (c *nci) listenPhase(ctx context.Context) {
	var random [7]byte
	rand.Read(random[:])
	length := listenTime + listenTime/4*time.Duration(random[6])/256
	if !slices.Contains(c.modes, listenF) {
		sleep(ctx, length)
		return
	}
	id := &identity{sensRes: [2]byte{0x04, 0x00}, nfcid1: [3]byte(random[:]), selRes: selResDEP, nfcid2: [8]byte(append([]byte{0x01, 0xfe}, random[:6]...))}
	l := listen(c.station, id, dep.Params{General: c.config[targetGeneralBytes]})
	defer l.stop()
	var over <-chan time.Time
	if slices.Contains(c.modes, pollA) {
		over = time.After(length)
	}
	select {
	case atrReq := <-l.atrReq:
		c.announce(1, interfaceDEP, protocolDEP, listenF, counted(id.nfcid2[:]), counted(atrReq[3:]))
		c.serveInitiator(ctx, l)
	case <-over:
	case <-ctx.Done():
	}
}

func (c *nci) serveInitiator(ctx context.Context, l *listener) {
	for {
		select {
		case request := <-l.requests:
			c.sendData(request)
		case data := <-c.outgoing:
			l.answer(data)
		case <-l.ended:
			const toDiscovery, linkLost = 3, 2
			c.state = rfDiscovery
			c.send(deactivatedNotice, toDiscovery, linkLost)
			return
		case <-ctx.Done():
			return
		}
	}
}
