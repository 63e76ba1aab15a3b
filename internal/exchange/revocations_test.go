package exchange

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

func setOf(t *testing.T, list []cert.Revocation) cert.Revocations {
	set, _, err := cert.Revocations{}.With(list)
	must(t, err)
	return set
}

func meetingOn(st *session.Stream, o testrig.Owner) Fellows {
	return Fellows{cert.FleetKey(o.Key.PublicKey().Marshal()), pairingOn(st).OwnID, st.Carrier().Peer().ID}
}

func TestSwapCarriesOnlyWhatIsLacking(t *testing.T) {
	owner := testrig.NewOwner(1)
	all := owner.RevokeMany(0, 1000)
	for name, c := range map[string]struct {
		a, b      []cert.Revocation
		mostBytes uint64
	}{
		"one is new":                     {all, all[1:], 1000},
		"each has more than a window of": {all[:300], all[300:600], 300 * 150},
		"one side has none":              {nil, all[:10], 2000},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				x, y := streamOn(t, newAir())
				swap := func(st *session.Stream, own []cert.Revocation) func() error {
					return testrig.Background(func() error {
						before, got := setOf(t, own), slices.Clone(own)
						err := meetingOn(st, owner).SwapRevocations(t.Context(), st, before, func(batch []cert.Revocation) { got = append(got, batch...) })
						want := setOf(t, slices.Concat(c.a, c.b))
						if _, written := st.Counts(); len(got) != len(want.List()) || !bytes.Equal(setOf(t, got).Digest(), want.Digest()) || written > c.mostBytes {
							t.Errorf("a side has %d of %d, and wrote %d bytes", len(got), len(want.List()), written)
						}
						return err
					})
				}
				first, second := swap(x, c.a), swap(y, c.b)
				must(t, errors.Join(first(), second()))
			})
		})
	}
}

// Whatever a peer writes, only what the owner has signed is taken.
func FuzzSwap(f *testing.F) {
	owner := testrig.NewOwner(1)
	signed, forged := owner.RevokeMany(0, 1)[0], testrig.NewOwner(2).RevokeMany(1, 1)[0]
	for _, r := range []cert.Revocation{signed, forged} {
		f.Add(slices.Concat(make([]byte, 64), []byte{0, 0, 0, 1, 0, byte(len(r.Raw))}, r.Raw))
	}
	f.Add(bytes.Repeat([]byte{0xff}, 70))
	f.Fuzz(func(t *testing.T, said []byte) {
		synctest.Test(t, func(t *testing.T) {
			x, y := streamOn(t, newAir())
			go func() { _, _ = y.Write(said); y.CloseWrite() }()
			go func() { _, _ = io.Copy(io.Discard, y) }()
			_ = meetingOn(x, owner).SwapRevocations(t.Context(), x, cert.Revocations{}, func(batch []cert.Revocation) {
				for _, r := range batch {
					if r.ID != signed.ID {
						t.Errorf("it took %+v", r)
					}
				}
			})
		})
	})
}
