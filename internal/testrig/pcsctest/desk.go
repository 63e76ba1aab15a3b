package pcsctest

import (
	"errors"
	"path/filepath"

	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

// A Desk is a running pcscd with a contactless reader, on which an emulated PN532 lies.
type Desk struct {
	*Server
	Air    emu.Air
	Reader *emu.CardReader
	Spy    Spy
	Port   string // the board's serial port

	// Close clears up, and returns why the reader has failed, if it has.
	Close func() error
}

// NewDesk keeps its files in dir.
func NewDesk(dir string, options emu.PN532Options) (d *Desk, err error) {
	d = &Desk{Port: filepath.Join(dir, "tty")}
	if d.Server, err = New(dir, Contactless); err != nil {
		return nil, err
	}
	board, err := d.Air.PlugPN532(1, d.Port, options)
	if err != nil {
		return nil, err
	}
	d.Reader = d.Air.CardReader(0)
	d.Spy.Antenna = d.Reader
	detach := d.Attach(0, &d.Spy)
	d.Close = func() error {
		defer board.Unplug()
		defer d.Kill()
		return detach()
	}
	if err := d.Start(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// Env is what a program needs in its environment to use this pcscd.
func (s *Server) Env() string { return "PCSCLITE_CSOCK_NAME=" + s.Socket }
