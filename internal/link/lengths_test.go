package link

import "testing"

func TestLimitLeavesRoomForPadding(t *testing.T) {
	avoided := Lengths{First: 52, Step: 64}
	for largest := 128; largest <= 249; largest++ {
		limit := avoided.Limit(largest)
		if limit > largest || limit < largest-MaxPadding {
			t.Errorf("the limit for %d is %d", largest, limit)
		}
		for n := range limit + 1 {
			if avoided.Has(n) && n+MaxPadding > limit {
				t.Errorf("%d cannot be padded within %d", n, limit)
			}
		}
	}
	if (Lengths{}).Less(18).Has(0) || !avoided.Less(18).Has(98) || avoided.Has(53) {
		t.Error("a set has the wrong members")
	}
}
