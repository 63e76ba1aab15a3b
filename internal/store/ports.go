package store

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

const (
	portsName = "ports.json"
	maxPorts  = 256
)

type portsFile struct {
	header
	Ports map[string]link.Line `json:"ports"`
}

func (f *portsFile) check() error {
	if f.Ports == nil {
		return errors.New("the list is missing")
	}
	return nil
}

// Ports is the stored [link.Lines].
type Ports struct {
	dir   *Dir
	mu    sync.Mutex
	lines map[string]link.Line
}

// Ports reads what is known of the serial ports, which is nothing at first.
func (d *Dir) Ports() (*Ports, error) {
	f := portsFile{Ports: map[string]link.Line{}}
	if err := d.read(portsName, &f, "let the daemon try each serial port's rates again"); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	return &Ports{dir: d, lines: f.Ports}, nil
}

// Line implements link.Lines.
func (p *Ports) Line(path string) link.Line {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.lines[path]
}

// SetLine implements link.Lines. A change counts only once it is on disk.
func (p *Ports) SetLine(path string, l link.Line) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.lines[path] == l {
		return nil
	}
	lines := maps.Clone(p.lines)
	lines[path] = l
	if len(lines) > max(maxPorts, len(p.lines)) {
		return fmt.Errorf("%s has %d ports, and the limit is %d; stop the daemon and remove the file", portsName, len(p.lines), maxPorts)
	}
	if err := p.dir.write(portsName, &portsFile{header{formatVersion}, lines}); err != nil {
		return err
	}
	p.lines = lines
	return nil
}
