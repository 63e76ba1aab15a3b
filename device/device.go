// Package device runs all of nfcsecd inside the calling program, with no daemon and no root. It
// builds for Linux, Windows, macOS and Android.
//
//	d, err := device.Open(device.Config{StateDir: dir, Transports: []string{"pcsc"}})
//	…
//	defer d.Close()
//	conn, err := d.Client().Connect(ctx, "notes")
//
// A program that owns a radio needs no transport. As a card it passes each APDU to
// [Device.AnswerAPDU], and as a reader it calls [Device.RunReader] for each card.
package device

import (
	"cmp"
	"context"
	"errors"
	"log/slog"

	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/daemon/config"
	"github.com/nfcsecd/nfcsecd/internal/daemon/embedded"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/transports"
	"github.com/nfcsecd/nfcsecd/socket"
)

// A Config is what a device keeps for life. All that it does not say is as the daemon's default.
type Config struct {
	// StateDir is the folder for the device's identity and trust. Open creates it if need be.
	// One device or daemon at a time can use it.
	StateDir string

	// Transports are written as for nfcsecd --transport, such as "pcsc" or "pn532:/dev/ttyUSB0".
	// Windows has only pcsc, and macOS has none.
	Transports []string

	// Name is the label that peers see. If empty, it is the host name.
	Name string

	// Log gets what the daemon would log. If nil, nothing is logged.
	Log *slog.Logger
}

// A Device is one identity with its links and channels. Its methods are safe for concurrent use.
type Device embedded.Device

func (d *Device) body() *embedded.Device { return (*embedded.Device)(d) }

// Open starts a device. A reader or a board that is missing is no error: the device waits for it,
// and its status says so.
func Open(c Config) (*Device, error) {
	if c.StateDir == "" {
		return nil, errors.New("the state directory is empty; give a folder for the device's identity")
	}
	defaults := config.Default()
	name := cmp.Or(c.Name, defaults.Name)
	if err := config.CheckName(name); err != nil {
		return nil, err
	}
	specs, err := plan(c.Transports)
	if err != nil {
		return nil, err
	}
	log := slog.DiscardHandler
	if c.Log != nil {
		log = c.Log.Handler()
	}
	settings := stack.Settings{Settings: broker.Settings{Label: name, Role: link.Auto, Resume: defaults.Resume}}
	body, err := embedded.Open(c.StateDir, settings, specs, log)
	return (*Device)(body), err
}

func plan(settings []string) ([]transports.Spec, error) {
	if len(settings) == 0 {
		return nil, nil
	}
	return transports.Plan(settings, link.Auto, nil)
}

// Client returns a client of this device, which has every right. It works only in this process.
// After Close, its requests fail with [socket.ErrNoDaemon].
func (d *Device) Client() socket.Client { return socket.Client{Path: d.body().Path()} }

// Close stops the device, and frees its folder and its readers. Channels that are still open break.
//
// First it finishes sending for the channels that have been closed. If the devices are apart, that
// waits up to 30 s for the next tap. Close returns an error if such bytes may not have reached the
// peer's device, or if the state cannot be stored. Later calls return the same.
func (d *Device) Close() error { return d.body().Close() }

// AnswerAPDU makes the device a card: it takes a reader's command, and returns the answer with its
// status word. It waits at most 25 ms for an answer, and otherwise tells the reader to ask again.
// The application's ID is F06E6663736563.
func (d *Device) AnswerAPDU(command []byte) []byte { return d.body().AnswerAPDU(command) }

// ReaderLost tells a card that its reader has gone. Channels wait for the next tap.
func (d *Device) ReaderLost() { d.body().ReaderLost() }

// RunReader makes the device the reader of one card, for as long as that card is there. transmit
// sends a command and returns the answer with its status word. It must fail once the card has gone.
//
// RunReader always returns an error: that of transmit, that of ctx, or one that says that the card
// is no peer or the device is closed. A call of transmit that is under way may then still finish.
// Channels wait for the next tap. Only one RunReader runs at a time.
func (d *Device) RunReader(ctx context.Context, transmit func(command []byte) ([]byte, error)) error {
	return d.body().RunReader(ctx, transmit)
}
