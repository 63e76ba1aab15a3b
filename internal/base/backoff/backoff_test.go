package backoff

import (
	"slices"
	"testing"
	"time"
)

func TestDelayDoublesUpToMaxAndResets(t *testing.T) {
	d := Delay{Min: 2, Max: 10}
	got := []time.Duration{d.Next(), d.Next(), d.Next(), d.Next(), d.Next()}
	d.Reset()
	if got = append(got, d.Next()); !slices.Equal(got, []time.Duration{2, 4, 8, 10, 10, 2}) {
		t.Errorf("got %v", got)
	}
}
