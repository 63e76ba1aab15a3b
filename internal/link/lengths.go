package link

// MaxPadding is the most that a layer above adds to a PDU to avoid a length.
const MaxPadding = 3

// Lengths is the set First, First+Step, First+2*Step and so on. The zero Lengths
// is empty.
type Lengths struct{ First, Step int }

// Has reports whether n is in the set.
func (l Lengths) Has(n int) bool { return l.Step > 0 && n >= l.First && (n-l.First)%l.Step == 0 }

// Less returns the set in which each length is smaller by n.
func (l Lengths) Less(n int) Lengths { return Lengths{l.First - n, l.Step} }

// Limit lowers the largest length, if need be, so that every smaller one in the
// set has room for MaxPadding.
func (l Lengths) Limit(largest int) int {
	for n := largest; n > largest-MaxPadding; n-- {
		if l.Has(n) {
			return n - 1
		}
	}
	return largest
}
