package fault

import (
	"context"
	"errors"
	"fmt"
	"testing"
)

func TestEveryErrorGetsACode(t *testing.T) {
	for err, want := range map[error]Code{
		fmt.Errorf("wrapped: %w", New(Limit, "full")): Limit,
		fmt.Errorf("wrapped: %w", context.Canceled):   Cancelled,
		errors.New("anything"):                        Failed,
	} {
		if got := From(err); got.Code != want || got.Error() == "" {
			t.Errorf("%v gave %+v", err, got)
		}
	}
}
