package exchange

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// catchUp returns what an asker gets from a peer, in order, and how many bytes crossed.
func catchUp(t *testing.T, owner testrig.Owner, askers, peers []cert.Revocation) (got []cert.Revocation, crossed uint64) {
	synctest.Test(t, func(t *testing.T) {
		x, y := streamOn(t, newAir())
		c, opening := meetingOn(x, owner).NewCatchUp(setOf(t, askers))
		_, err := x.Write(opening[len(Hint{}):])
		must(t, err)
		set := setOf(t, peers)
		answered := testrig.Background(func() error {
			return meetingOn(y, owner).AnswerCatchUp(t.Context(), y, func() cert.Revocations { return set })
		})
		must(t, errors.Join(c.Run(t.Context(), x, func(batch []cert.Revocation) { got = append(got, batch...) }), answered()))
		read, written := x.Counts()
		crossed = read + written
	})
	return got, crossed
}

// revokeOverTime returns revocations, oldest first, of which every few share a second.
func revokeOverTime(owner testrig.Owner, count int) (list []cert.Revocation) {
	start := time.Unix(1_800_000_000, 0)
	for i := range count {
		c := owner.SignAt(fmt.Sprintf("%064x", i), "gone", allow.None, start, 0)
		list = append(list, owner.RevokeAt(c, start.Add(time.Duration(i/5)*time.Second)))
	}
	return list
}

func TestCatchUpBringsExactlyWhatIsLacking(t *testing.T) {
	owner, random := testrig.NewOwner(1), rand.New(rand.NewPCG(33, 0))
	all := revokeOverTime(owner, 200)
	some := func(share float64) []cert.Revocation {
		return slices.DeleteFunc(slices.Clone(all), func(cert.Revocation) bool { return random.Float64() >= share })
	}
	shares := []float64{0, 0.01, 0.5, 0.98, 1}
	for _, askersShare := range shares {
		for _, peersShare := range shares {
			askers, peers := some(askersShare), some(peersShare)
			got, _ := catchUp(t, owner, askers, peers)
			union := setOf(t, slices.Concat(askers, peers))
			if len(askers)+len(got) != len(union.List()) || !bytes.Equal(setOf(t, slices.Concat(askers, got)).Digest(), union.Digest()) {
				t.Errorf("an asker with %d got %d of a peer's %d, and the two have %d", len(askers), len(got), len(peers), len(union.List()))
			}
		}
	}
}

func TestCatchUpIsShortAndNewestFirst(t *testing.T) {
	owner := testrig.NewOwner(1)
	all := revokeOverTime(owner, 1020)
	for name, c := range map[string]struct {
		askers   []cert.Revocation
		overhead uint64
	}{
		"the 20 newest are lacking":   {all[:1000], 50},
		"a short tap has left a gap":  {slices.Concat(all[:1000], all[1010:]), 700},
		"a short tap was the first":   {all[1000:], 400},
		"one of the oldest is absent": {all[1:], 700},
	} {
		got, crossed := catchUp(t, owner, c.askers, all)
		newestFirst := slices.IsSortedFunc(got, func(a, b cert.Revocation) int { return cmp.Compare(b.Rank(), a.Rank()) })
		overhead := crossed - uint64(len(got)*(2+len(got[0].Raw)))
		if len(got) != len(all)-len(c.askers) || !newestFirst || overhead > c.overhead {
			t.Errorf("%s: %d came, sorted %v, with %d more bytes", name, len(got), newestFirst, overhead)
		}
	}
}

// Whatever a peer writes, as asker or as answerer, the dialogue ends, and only what the fleet key
// has signed is taken.
func FuzzCatchUp(f *testing.F) {
	owner := testrig.NewOwner(1)
	signed, forged := revokeOverTime(owner, 12), testrig.NewOwner(2).RevokeMany(99, 1)[0]
	f.Add(slices.Concat(appendSigned(nil, signed[0]), []byte{0, 0, 0xff, 0xff}, appendSigned(nil, forged)))
	f.Add(question([]span{{High: 1 << 63, Low: 5, Splits: true}, {High: 4}}))
	f.Add(bytes.Repeat([]byte{0xff}, 70))
	f.Fuzz(func(t *testing.T, said []byte) {
		for _, asks := range []bool{true, false} {
			synctest.Test(t, func(t *testing.T) {
				x, y := streamOn(t, newAir())
				go func() { _, _ = y.Write(said); y.CloseWrite() }()
				go func() { _, _ = io.Copy(io.Discard, y) }()
				fellows, ours := meetingOn(x, owner), setOf(t, signed[1:])
				if !asks {
					_ = fellows.AnswerCatchUp(t.Context(), x, func() cert.Revocations { return ours })
					return
				}
				c, _ := fellows.NewCatchUp(ours)
				_ = c.Run(t.Context(), x, func(batch []cert.Revocation) {
					if slices.ContainsFunc(batch, func(r cert.Revocation) bool { return r.ID != signed[0].ID }) {
						t.Errorf("it took %+v", batch)
					}
				})
			})
		}
	})
}

func TestOnlyTheFirstTwoSummariesCount(t *testing.T) {
	owner := testrig.NewOwner(1)
	a, b := fmt.Sprintf("%064x", 1), fmt.Sprintf("%064x", 2)
	c := owner.Sign(a, "a", allow.None, 0)
	summary := Fellows{c.FleetKey(), a, b}.Summary(c, nil, Digest{})
	for guesses := range 4 {
		got, found := Fellows{c.FleetKey(), b, a}.Find(summary.Append(make([]byte, guesses*summaryLen)))
		if found != (guesses < 2) || found && got != summary {
			t.Errorf("after %d wrong ones it found %+v, %v", guesses, got, found)
		}
	}
	summary.Revocations[3]++
	if got, _ := (Fellows{c.FleetKey(), b, a}).Find(summary.Append(nil)); got.Unmet {
		t.Error("a wrong proof counted")
	}
}
