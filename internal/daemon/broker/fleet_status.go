package broker

import (
	"context"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

var certificateStates = map[trust.Kind]string{trust.Member: "valid", trust.Expired: "expired", trust.Revoked: "revoked"}

// Fleets describes those that this device belongs to. What it counts has been stored, unless the
// status has a problem that says otherwise.
func (b *Broker) Fleets(ctx context.Context, c access.Caller) ([]report.Fleet, error) {
	if err := b.Rights.Allow(ctx, c, access.Use); err != nil {
		return nil, err
	}
	b.Refresh()
	known := b.state.Known()
	if b.state.Fleets.Unsaved() {
		_ = b.node.SaveFleets() // The status shows a failure.
	}
	list := []report.Fleet{}
	for _, f := range known.Fleets {
		list = append(list, report.Fleet{
			Owner:       f.Key.String(),
			Name:        f.Own.Name(),
			Allow:       string(f.Own.Allow()),
			State:       certificateStates[f.Judge(f.Own, known.Clock)],
			Signed:      f.Own.Signed(),
			Expires:     f.Own.Expires(),
			Now:         f.Now(known.Clock).UTC().Truncate(time.Second),
			NowFrom:     f.TimeSource(known.Clock),
			Members:     f.MemberCount(),
			Revocations: len(f.Revocations().List()),
			Due:         reportDue(f.Due(known.Clock)),
		})
	}
	return list, nil
}

func reportDue(due trust.Due) *report.Due {
	if len(due.Revocations)+len(due.Renewals)+len(due.Expiring) == 0 {
		return nil
	}
	devices := func(certificates []*cert.Certificate) []report.Device {
		list := []report.Device{}
		for _, c := range certificates {
			list = append(list, report.Device{ID: c.ID(), Name: c.Name(), Expires: c.Expires()})
		}
		return list
	}
	return &report.Due{Revocations: devices(due.Revocations), Renewals: devices(due.Renewals), Expiring: devices(due.Expiring)}
}

// certificateWarnings says what is wrong with this device's own certificates, or soon will be.
func certificateWarnings(known trust.Known) []string {
	const cure = "; have a new one signed, and join with it or have it carried here"
	warnings := []string{}
	for _, f := range known.Fleets {
		subject := fmt.Sprintf("this device's certificate, %q, ", f.Own.Name())
		expiry := f.Own.Expires().Format(time.RFC3339) + ", and " + f.DescribeNow(known.Clock)
		switch kind := f.Judge(f.Own, known.Clock); {
		case kind == trust.Revoked:
			warnings = append(warnings, subject+"is revoked"+cure)
		case kind == trust.Expired:
			warnings = append(warnings, subject+"expired at "+expiry+cure)
		case f.ExpiresSoon(f.Own, known.Clock):
			warnings = append(warnings, subject+"ends at "+expiry+cure)
		case known.Clock.Synchronised && cert.IsFuture(f.Own.Signed(), known.Clock.Time):
			warnings = append(warnings, subject+"is dated "+f.Own.Signed().Format(time.RFC3339)+", which is in the future; revoke it"+cure)
		}
	}
	return warnings
}
