package trust

import (
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// A Clock is one reading of the system's clock.
type Clock struct {
	Time         time.Time
	Synchronised bool // with a time server, according to the system
}

// contradicts reports whether a time of signing is surely wrong.
func (c Clock) contradicts(signed time.Time) bool { return c.Synchronised && signed.After(c.Time) }

// goodTimePeriod is how far a synchronised clock may be ahead of the reading that is kept.
const goodTimePeriod = 24 * time.Hour

// Evidence is what shows that the time is no earlier than some moment, whatever the clock says.
// Each part only moves forward, so no peer can turn the time back. The two ways back are cures
// for a wrong clock: revoking Certificate, and a synchronised clock that is behind GoodTime.
type Evidence struct {
	Certificate *cert.Certificate // the last-signed that the device has seen; may be nil
	Revocation  *cert.Revocation  // the same
	GoodTime    time.Time         // a reading of the clock while it was synchronised
}

// Now returns the time by which certificates expire. So on a board that has no clock, a
// certificate expires once the board has seen something that was signed after the expiry.
func (f *Fleet) Now(clock Clock) time.Time {
	now, _ := f.timeAndSource(clock)
	return now
}

// TimeSource names what has moved the time ahead of the clock, or is empty if nothing has.
func (f *Fleet) TimeSource(clock Clock) string {
	_, source := f.timeAndSource(clock)
	e := f.evidence
	switch source {
	case fromCertificate:
		return fmt.Sprintf("the certificate of %q (%s)", e.Certificate.Name(), e.Certificate.ID())
	case fromRevocation:
		return "the revocation of " + e.Revocation.ID
	case fromGoodTime:
		return "the clock when it was last synchronised"
	}
	return ""
}

// DescribeNow says what time it is for this fleet, and why.
func (f *Fleet) DescribeNow(clock Clock) string {
	now := "here it is " + f.Now(clock).UTC().Format(time.RFC3339)
	source := f.TimeSource(clock)
	if source == "" {
		return now
	}
	return now + ", going by " + source
}

type timeSource uint8

const (
	fromClock timeSource = iota
	fromCertificate
	fromRevocation
	fromGoodTime
)

func (f *Fleet) timeAndSource(clock Clock) (now time.Time, source timeSource) {
	e := f.evidence
	now = clock.Time
	if e.Certificate != nil && e.Certificate.Signed().After(now) {
		now, source = e.Certificate.Signed(), fromCertificate
	}
	if e.Revocation != nil && e.Revocation.Signed.After(now) {
		now, source = e.Revocation.Signed, fromRevocation
	}
	if !clock.Synchronised && e.GoodTime.After(now) {
		now, source = e.GoodTime, fromGoodTime
	}
	return now, source
}

// Evidence returns what must be stored of the fleet's time.
func (f *Fleet) Evidence() Evidence { return f.evidence }

// noteCertificate changes f, which must be a copy that nobody else has yet.
func (f *Fleet) noteCertificate(c *cert.Certificate, clock Clock) {
	if c == nil || f.revocations.Covers(c) || clock.contradicts(c.Signed()) {
		return
	}
	newest := f.evidence.Certificate
	if newest == nil || c.Signed().After(newest.Signed()) {
		f.evidence.Certificate = c
	}
}

// noteRevocations is noteCertificate for revocations, which f must have taken already. A
// revocation counts for the time even if a wider one has taken its place.
func (f *Fleet) noteRevocations(list []cert.Revocation, clock Clock) {
	for _, r := range list {
		newest := f.evidence.Revocation
		if !clock.contradicts(r.Signed) && (newest == nil || r.Signed.After(newest.Signed)) {
			f.evidence.Revocation = &r
		}
	}
	newest := f.evidence.Certificate
	if newest == nil || !f.revocations.Covers(newest) {
		return
	}
	f.evidence.Certificate = nil
	f.noteCertificate(f.Own, clock)
	for _, c := range f.members {
		f.noteCertificate(c, clock)
	}
}

// WithClock returns the fleet with a synchronised clock's reading as its good time, or nil if the
// reading is not worth a write. It is worth one daily, and when a member's certificate has expired.
func (f Fleet) WithClock(clock Clock) *Fleet {
	if !clock.Synchronised {
		return nil
	}
	kept := f.evidence.GoodTime
	isDue := clock.Time.Sub(kept).Abs() >= goodTimePeriod
	for _, c := range f.members {
		isDue = isDue || c.ExpiredBy(clock.Time) && !c.ExpiredBy(kept)
	}
	if !isDue {
		return nil
	}
	f.evidence.GoodTime = clock.Time.UTC()
	return &f
}
