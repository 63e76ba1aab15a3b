package cert

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"sort"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// MaxRevocations is how many devices one fleet key can revoke.
const MaxRevocations = 4096

// Revocations are one fleet's, with only the widest for each device. So two sets merge to the
// same result in any order, and none ever covers less. The value is never changed, and the
// zero value is empty.
type Revocations struct {
	byID   map[string]Revocation
	sorted []Revocation // by tag
	ranked []Revocation // newest first
	digest [sha256.Size]byte
}

// Covers reports whether a certificate of the same fleet is revoked.
func (set Revocations) Covers(c *Certificate) bool {
	if _, found := set.byID[c.alias]; found {
		return true
	}
	r, found := set.byID[c.ID()]
	return found && !c.Signed().After(r.UpTo)
}

// List returns them in the order of their tags. The caller must not change it.
func (set Revocations) List() []Revocation { return set.sorted }

// Between returns those whose ranks lie from high down to low, newest first. The caller must not change them.
func (set Revocations) Between(high, low uint64) []Revocation {
	start := sort.Search(len(set.ranked), func(i int) bool { return set.ranked[i].Rank() <= high })
	end := sort.Search(len(set.ranked), func(i int) bool { return set.ranked[i].Rank() < low })
	return set.ranked[start:max(start, end)]
}

// Digest is the SHA-256 of their tags in order, or zeros if there are none.
func (set Revocations) Digest() []byte { return set.digest[:] }

// With returns the union, and those of more that were new. With an error, some did not fit.
func (set Revocations) With(more []Revocation) (union Revocations, added []Revocation, err error) {
	union.byID = map[string]Revocation{}
	maps.Copy(union.byID, set.byID)
	for _, r := range more {
		switch known, found := union.byID[r.ID]; {
		case !found && len(union.byID) == MaxRevocations:
			err = fault.New(fault.Limit, fmt.Sprintf("%d devices are revoked, which is the limit; move the fleet to a new key", MaxRevocations))
		case !found || r.UpTo.After(known.UpTo):
			union.byID[r.ID], added = r, append(added, r)
		}
	}
	if len(added) == 0 {
		return set, nil, err
	}
	byTag := map[Tag]Revocation{}
	for _, r := range union.byID {
		byTag[r.Tag()] = r
	}
	hash := sha256.New()
	for _, tag := range slices.SortedFunc(maps.Keys(byTag), func(a, b Tag) int { return bytes.Compare(a[:], b[:]) }) {
		union.sorted = append(union.sorted, byTag[tag])
		hash.Write(tag[:])
	}
	hash.Sum(union.digest[:0])
	union.ranked = slices.Clone(union.sorted)
	slices.SortStableFunc(union.ranked, func(a, b Revocation) int { return cmp.Compare(b.Rank(), a.Rank()) })
	return union, added, err
}
