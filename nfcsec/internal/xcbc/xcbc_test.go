package xcbc

import (
	"encoding/hex"
	"testing"
)

// The vectors are those of RFC 3566.
func TestKnownAnswers(t *testing.T) {
	counting := make([]byte, 32)
	for i := range counting {
		counting[i] = byte(i)
	}
	key := New((*[Size]byte)(counting))
	for length, want := range map[int]string{
		0:  "75f0251d528ac01c4573dfd584d79f29",
		3:  "5b376580ae2f19afe7219ceef172756f",
		16: "d2a246fa349b68a79998a4394ff7a263",
		20: "47f51b4564966215b8985c63055ed308",
		32: "f54f0ec8d2b9f3d36807734bd5283fd4",
	} {
		for split := range length + 1 {
			if sum := key.Sum(counting[:split], counting[split:length]); hex.EncodeToString(sum[:]) != want {
				t.Errorf("%d bytes split at %d: got %x, want %s", length, split, sum, want)
			}
		}
	}
}
