package emu

import (
	"context"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

// NFCID2 is how a Target names itself at 212F and 424F.
var NFCID2 = [8]byte{0x01, 0xfe, 1, 2, 3, 4, 5, 6}

// A Target is a dep.RateSetter for one link of a dep target.
type Target struct {
	ctx      context.Context
	station  *station
	identity *identity // until it is activated
	rate     dep.Rate

	activated func(atrReq []byte) // may be nil
}

// Target puts a new target in a place, until ctx ends. It answers only polls of
// the kind that rate belongs to.
func (a *Air) Target(ctx context.Context, place int, rate dep.Rate) *Target {
	id := &identity{sensRes: [2]byte{1, 1}, selRes: selResDEP, nfcid2: NFCID2, deafToA: rate != dep.Rate106A, deafToF: rate == dep.Rate106A}
	return &Target{ctx: ctx, station: a.occupy(place), identity: id, rate: rate}
}

// Exchange implements dep.Transport.
func (t *Target) Exchange(frame []byte, wait time.Duration) ([]byte, error) {
	request, err := t.station.respond(t.ctx, t.rate, t.identity, frame, wait)
	if err == nil && t.identity != nil {
		if t.identity = nil; t.activated != nil {
			t.activated(request)
		}
	}
	return request, err
}

// SetRate implements dep.RateSetter.
func (t *Target) SetRate(r dep.Rate) error {
	t.rate = r
	return nil
}

// A listener is a firmware's side of one link as NFC-DEP target.
type listener struct {
	atrReq   chan []byte // delivers once, from the length byte on
	requests chan []byte
	answers  chan []byte
	ended    chan struct{}
	cancel   context.CancelFunc
}

// listen answers polls as id, then ATR_REQ with params, then runs the link.
func listen(s *station, id *identity, params dep.Params) *listener {
	ctx, cancel := context.WithCancel(context.Background())
	l := &listener{make(chan []byte, 1), make(chan []byte, 1), make(chan []byte, 1), make(chan struct{}), cancel}
	t := &Target{ctx: ctx, station: s, identity: id, rate: dep.Rate424F}
	t.activated = func(frame []byte) {
		if frame[0] == 0xf0 {
			t.rate, frame = dep.Rate106A, frame[1:]
		}
		l.atrReq <- frame
	}
	go func() {
		defer close(l.ended)
		defer s.become(false, nil)
		target, m, err := dep.Accept(t, dep.TargetConfig{Params: params, Patience: 24 * time.Hour})
		for err == nil {
			select {
			case l.requests <- m.Data:
			case <-ctx.Done():
			}
			select {
			case answer := <-l.answers:
				m, err = target.Exchange(dep.Message{Data: answer})
			case <-ctx.Done():
				return
			}
		}
	}()
	return l
}

// stop may be called on nil.
func (l *listener) stop() {
	if l != nil {
		l.cancel()
		<-l.ended
	}
}

// answer reports false if the link has ended, or no answer is due.
func (l *listener) answer(data []byte) bool {
	select {
	case <-l.ended:
		return false
	default:
	}
	select {
	case l.answers <- data:
		return true
	default:
		return false
	}
}
