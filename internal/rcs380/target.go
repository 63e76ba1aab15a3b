package rcs380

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
}

// Target puts a new target in a place, until ctx ends. It answers only polls of
// the kind that rate belongs to.
func (a *Air) Target(ctx context.Context, place int, rate dep.Rate) *Target {
	id := &identity{sensRes: [2]byte{1, 1}, selRes: 0x40, nfcid2: NFCID2, deafToA: rate != dep.Rate106A, deafToF: rate == dep.Rate106A}
	return &Target{ctx, a.occupy(place), id, rate}
}

// Exchange implements dep.Transport.
func (t *Target) Exchange(frame []byte, wait time.Duration) ([]byte, error) {
	request, err := t.station.respond(t.ctx, t.rate, t.identity, frame, wait)
	if err == nil {
		t.identity = nil
	}
	return request, err
}

// SetRate implements dep.RateSetter.
func (t *Target) SetRate(r dep.Rate) error {
	t.rate = r
	return nil
}
