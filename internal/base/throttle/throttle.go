// Package throttle keeps events that anyone in range can cause from flooding the log.
package throttle

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// A Log passes on Burst lines at once, and one more each Period.
const (
	Burst  = 100
	Period = time.Minute
)

// A Log writes the lines of one kind of event. Those beyond its limit become debug lines,
// and their number is logged within a Period. It is safe for concurrent use.
type Log struct {
	log  *slog.Logger
	kind string

	mu      sync.Mutex
	emptyAt time.Time // of a leaky bucket
	leftOut int
}

// New returns a Log. The kind names its events in the line that counts them.
func New(log *slog.Logger, kind string) *Log { return &Log{log: log, kind: kind} }

// LogAttrs is that of slog.Logger.
func (l *Log) LogAttrs(ctx context.Context, level slog.Level, message string, attrs ...slog.Attr) {
	if !l.admit(time.Now()) {
		level = slog.LevelDebug
	}
	l.log.LogAttrs(ctx, level, message, attrs...)
}

func (l *Log) admit(now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if level := max(0, l.emptyAt.Sub(now)); level <= (Burst-1)*Period {
		l.emptyAt = now.Add(level + Period)
		return true
	}
	if l.leftOut++; l.leftOut == 1 {
		time.AfterFunc(Period, l.report)
	}
	return false
}

func (l *Log) report() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.log.Warn("lines left out", "kind", l.kind, "count", l.leftOut)
	l.leftOut = 0
}
