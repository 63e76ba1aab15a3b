// Package mobile is the library for an installer's app. gomobile can bind all of it, for Android and
// for iOS. docs/phones.md says what an app must declare and call.
//
// The app owns the radio. As a card it passes each APDU to [Device.AnswerAPDU], and as a reader it
// calls [Device.RunReader] for each card. On another thread it calls [Device.SetUp] or the like,
// which waits for a tap and outlasts a lift.
//
// The message of each error starts with a code, a colon and a space, as in "wrong-password: …".
package mobile

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/nfcsecd/nfcsecd/device"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/laptop"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/socket"
)

// maxMessage limits each text for the user, since part of it may be the board's.
const maxMessage = 1000

var errCancelled = plan.Fail(plan.Code(socket.ErrCancelled), "the app has cancelled the call; the board goes on with what it has been sent")

// A Device is the phone. Its methods are safe for concurrent use.
type Device struct {
	device *device.Device

	mu     sync.Mutex
	calls  context.Context // ends at the next Cancel
	cancel context.CancelCauseFunc
}

// Open starts the device whose identity is in stateDir, and makes one if there is none. The folder
// must be private to the app, and left out of backups. name is what a board calls this phone.
func Open(stateDir, name string) (*Device, error) {
	opened, err := device.Open(device.Config{StateDir: stateDir, Name: name})
	if err != nil {
		return nil, coded(err)
	}
	d := &Device{device: opened}
	d.calls, d.cancel = context.WithCancelCause(context.Background())
	return d, nil
}

// Close cancels every call, and frees the folder.
func (d *Device) Close() error {
	d.Cancel()
	return coded(d.device.Close())
}

// Cancel ends each Networks, SetUp and Run that is under way, with the code "cancelled".
func (d *Device) Cancel() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cancel(errCancelled)
	d.calls, d.cancel = context.WithCancelCause(context.Background())
}

// beginCall returns a context that ends at Cancel. The call must end it too.
func (d *Device) beginCall() (context.Context, context.CancelFunc) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return context.WithCancel(d.calls)
}

// ID returns the phone's ID, for which nfcsec fleet sign makes a certificate.
func (d *Device) ID() (string, error) {
	id, err := d.device.Client().ID(context.Background())
	return id, coded(err)
}

// JoinFleet makes a certificate the phone's, in place of any other. It needs no tap.
func (d *Device) JoinFleet(certificate string) error {
	return coded(d.device.Client().JoinFleet(context.Background(), certificate, false))
}

// AnswerAPDU takes a reader's command, and returns the card's answer with its status word. It waits
// for at most 25 ms.
func (d *Device) AnswerAPDU(command []byte) []byte { return d.device.AnswerAPDU(command) }

// ReaderLost tells the card that its reader has gone.
func (d *Device) ReaderLost() { d.device.ReaderLost() }

// A Card is one that the phone's reader has found.
type Card interface {
	// Transmit sends a command, and returns the answer with its status word. It fails once the card has gone.
	Transmit(command []byte) ([]byte, error)
}

// RunReader talks to a card until its Transmit fails, and then returns no error. It fails if the card
// is no board, or the device is closed.
func (d *Device) RunReader(card Card) error {
	if card == nil {
		return coded(plan.Fail(plan.BadSettings, "the card is null"))
	}
	lifted := errors.New("the card has gone")
	err := d.device.RunReader(context.Background(), func(command []byte) ([]byte, error) {
		answer, err := card.Transmit(command)
		if err != nil {
			return nil, lifted
		}
		return answer, nil
	})
	if errors.Is(err, lifted) {
		return nil
	}
	return coded(err)
}

// coded puts an error's code before its message, since only the message reaches Java and Objective-C.
func coded(err error) error {
	if err == nil {
		return nil
	}
	failure := laptop.FailureOf(err)
	return fmt.Errorf("%s: %s", failure.Code, text.Clean(failure.Message, maxMessage))
}
