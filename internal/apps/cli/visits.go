//go:build linux

package cli

import (
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

// visits turns a series of statuses into the starts of visits. The zero value is ready to use.
type visits struct{ byID map[string]*visit }

type visit struct {
	session  string
	partedAt time.Time // zero while the device touches
}

// arrivals returns the wanted peers whose visits begin with this status. A visit lasts until
// its device has been away for the resume time.
func (v *visits) arrivals(s report.Status, now time.Time, wanted func(report.Peer) bool) (arrived []report.Peer) {
	if v.byID == nil {
		v.byID = map[string]*visit{}
	}
	resume := time.Duration(s.Resume * float64(time.Second))
	touching := slices.DeleteFunc(slices.Clone(s.Peers), func(p report.Peer) bool { return p.State != report.Linked })
	for id, known := range v.byID {
		// With no resume time, a new session is a new visit even if no status showed the gap.
		stays := slices.ContainsFunc(touching, func(p report.Peer) bool { return p.ID == id && (resume > 0 || p.Key == known.session) })
		if !stays && known.partedAt.IsZero() {
			known.partedAt = now
		}
		if !known.partedAt.IsZero() && now.Sub(known.partedAt) >= resume {
			delete(v.byID, id)
		} else if stays {
			known.partedAt = time.Time{}
		}
	}
	for _, p := range touching {
		if v.byID[p.ID] == nil && wanted(p) {
			v.byID[p.ID], arrived = &visit{session: p.Key}, append(arrived, p)
		}
	}
	return arrived
}
