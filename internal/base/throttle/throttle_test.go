package throttle

import (
	"bytes"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFloodIsCutShortAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		l := New(slog.New(slog.NewTextHandler(&out, nil)), "knocks")
		for range 10 * Burst {
			l.LogAttrs(t.Context(), slog.LevelInfo, "early")
		}
		time.Sleep(Period)
		synctest.Wait()
		l.LogAttrs(t.Context(), slog.LevelInfo, "late")
		if got := out.String(); strings.Count(got, "early") != Burst || !strings.Contains(got, fmt.Sprint("kind=knocks count=", 9*Burst)) || !strings.Contains(got, "late") {
			t.Errorf("the log is:\n%s", got)
		}
	})
}
