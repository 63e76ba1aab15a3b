package sim

import (
	"bytes"
	"fmt"
	"strconv"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

// The limits of a Speed. Beyond them a peer would count as silent.
const (
	minRate  = 1000
	maxDelay = time.Second

	maxOnTheWay = 256 // PDUs
)

// A Speed slows what one end sends. The zero Speed is as fast as the socket.
type Speed struct {
	Rate  int // bytes a second
	Delay time.Duration
}

// ParseSpeed reads the options rate and delay, either of which may be missing.
func ParseSpeed(options map[string]string) (s Speed, err error) {
	if rate, given := options["rate"]; given {
		if s.Rate, err = strconv.Atoi(rate); err != nil || s.Rate < minRate {
			return s, fmt.Errorf("bad rate %q; give at least %d bytes a second, such as 10000", rate, minRate)
		}
	}
	if delay, given := options["delay"]; given {
		if s.Delay, err = time.ParseDuration(delay); err != nil || s.Delay < 0 || s.Delay > maxDelay {
			return s, fmt.Errorf("bad delay %q; give up to %v with its unit, such as 25ms", delay, maxDelay)
		}
	}
	return s, nil
}

// A slowLink has the frames of NFC-DEP, takes time for each byte, and delivers late.
type slowLink struct {
	*packetLink
	speed    Speed
	freeAt   time.Time // when the last PDU has been sent whole
	onTheWay chan arrival
	drained  chan struct{}
}

type arrival struct {
	pdu []byte
	at  time.Time
}

func slowDown(l *packetLink, speed Speed) *slowLink {
	const framePDU = 249
	l.info.FramePDU, l.info.FrameSize = framePDU, link.DEPFrame
	s := &slowLink{packetLink: l, speed: speed, onTheWay: make(chan arrival, maxOnTheWay), drained: make(chan struct{})}
	go func() {
		defer close(s.drained)
		var err error
		for a := range s.onTheWay {
			if err == nil { // After a failure, the link's reader fails too.
				time.Sleep(time.Until(a.at))
				err = l.WritePDU(a.pdu)
			}
		}
	}()
	return s
}

func (s *slowLink) WritePDU(pdu []byte) error {
	time.Sleep(time.Until(s.freeAt))
	if s.freeAt = time.Now(); s.speed.Rate > 0 {
		s.freeAt = s.freeAt.Add(time.Duration(len(pdu)) * time.Second / time.Duration(s.speed.Rate))
	}
	s.onTheWay <- arrival{bytes.Clone(pdu), s.freeAt.Add(s.speed.Delay)}
	return nil
}

// drain waits for what is on its way. No PDU may be written after it.
func (s *slowLink) drain() {
	close(s.onTheWay)
	<-s.drained
}
