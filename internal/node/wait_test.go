package node

import (
	"errors"
	"fmt"
	"testing"
)

func TestShouldRetry(t *testing.T) {
	failure := errors.New("failure")
	for _, c := range []struct {
		err                error
		sessionEnded, want bool
	}{
		{failure, false, false},
		{failure, true, true},
		{fmt.Errorf("open: %w", errOvertaken), false, true},
		{noRetry{failure}, true, false},
		{noRetry{errOvertaken}, false, false},
	} {
		if got := shouldRetry(c.err, c.sessionEnded); got != c.want {
			t.Errorf("%+v gave %v", c, got)
		}
	}
}
