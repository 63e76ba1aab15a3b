package cert

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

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
	digest [sha256.Size]byte
}

// Covers reports whether a certificate of the same fleet is revoked.
func (set Revocations) Covers(c *Certificate) bool {
	r, found := set.byID[c.ID()]
	return found && !c.Signed().After(r.UpTo)
}

// List returns them in the order of their tags. The caller must not change it.
func (set Revocations) List() []Revocation { return set.sorted }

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
	return union, added, err
}
