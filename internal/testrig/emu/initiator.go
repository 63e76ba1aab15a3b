package emu

import (
	"context"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

// An initiator is a firmware's side of one link as NFC-DEP initiator.
type initiator struct {
	ctx     context.Context // of the command that is using the link
	station *station
	rate    dep.Rate
	atrWait time.Duration
	atrRes  []byte // from NFCID3 on
	link    *dep.Initiator
}

// activate sends one ATR_REQ, and moves the link to 424 kbit/s.
func activate(ctx context.Context, s *station, rate dep.Rate, params dep.Params, atrWait time.Duration) (i *initiator, err error) {
	i = &initiator{ctx: ctx, station: s, rate: rate, atrWait: atrWait}
	if i.link, err = dep.Activate(i, dep.InitiatorConfig{Params: params, Rate: rate}); err == nil && rate != dep.Rate424F {
		err = i.link.SetRate(dep.Rate424F)
	}
	if err != nil {
		return nil, err
	}
	return i, nil
}

// Exchange implements dep.Transport.
func (i *initiator) Exchange(frame []byte, wait time.Duration) ([]byte, error) {
	if i.link != nil {
		return i.station.request(i.ctx, i.rate, frame, wait)
	}
	answer, err := i.station.request(i.ctx, i.rate, frame, i.atrWait)
	head := 3 // the length and the two command bytes
	if i.rate == dep.Rate106A {
		head++
	}
	i.atrRes = answer[min(head, len(answer)):]
	return answer, err
}

// SetRate implements dep.RateSetter.
func (i *initiator) SetRate(r dep.Rate) error {
	i.rate = r
	return nil
}

func (i *initiator) transceive(ctx context.Context, data []byte) ([]byte, error) {
	i.ctx = ctx
	answer, err := i.link.Exchange(dep.Message{Data: data})
	return answer.Data, err
}

// InitiateWithoutLLCP puts a device in a place that polls until it has activated
// a target with no general bytes, and then takes its field away.
func (a *Air) InitiateWithoutLLCP(ctx context.Context, place int) error {
	s := a.occupy(place)
	defer s.switchOff()
	for ctx.Err() == nil {
		if len(s.discover(ctx, dep.Rate424F)) > 0 {
			if _, err := activate(ctx, s, dep.Rate424F, dep.Params{}, time.Second); err == nil {
				return nil
			}
		}
	}
	return context.Cause(ctx)
}

// ListenWithoutLLCP puts a target with no general bytes in a place, until an
// initiator has activated it and let it go.
func (a *Air) ListenWithoutLLCP(ctx context.Context, place int) error {
	l := listen(a.occupy(place), &identity{sensRes: [2]byte{1, 1}, selRes: selResDEP, nfcid2: NFCID2}, dep.Params{})
	defer l.stop()
	select {
	case <-l.ended:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
