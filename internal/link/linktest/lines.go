package linktest

import (
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

// Lines is a link.Lines in memory. The zero Lines is ready.
type Lines struct {
	// Err, unless it is nil, makes every change fail.
	Err error

	mu    sync.Mutex
	lines map[string]link.Line
}

// Line implements link.Lines.
func (l *Lines) Line(path string) link.Line {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines[path]
}

// SetLine implements link.Lines.
func (l *Lines) SetLine(path string, line link.Line) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.lines == nil {
		l.lines = map[string]link.Line{}
	}
	if l.Err == nil {
		l.lines[path] = line
	}
	return l.Err
}
