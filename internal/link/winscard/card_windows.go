package winscard

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
)

// maxAnswer is the longest answer to a short APDU, with its status word.
const maxAnswer = 256 + 2

// A Card is one that no other program can use meanwhile.
type Card struct {
	client   *Client
	handle   uintptr
	protocol uint32
}

// cardError is asError for a call on a card. Each driver has its own codes for a card that has gone.
func (r result) cardError() error {
	err := r.asError()
	if errors.As(err, new(result)) {
		return pcscd.ErrNoCard
	}
	return err
}

// Connect takes the card on a reader, and powers it if need be. It sends it no command.
func (c *Client) Connect(reader string) (*Card, error) {
	const exclusive, t0OrT1 = 1, 3
	name, err := windows.UTF16PtrFromString(reader)
	if err != nil {
		return nil, err
	}
	card := &Card{client: c}
	r := c.call(func() result {
		return resultOf(connect.Call(c.handle, uintptr(unsafe.Pointer(name)), exclusive, t0OrT1,
			uintptr(unsafe.Pointer(&card.handle)), uintptr(unsafe.Pointer(&card.protocol))))
	})
	if r != success {
		return nil, r.cardError()
	}
	return card, nil
}

// An ioRequest is SCARD_IO_REQUEST.
type ioRequest struct{ protocol, size uint32 }

// Transmit sends a short APDU, and returns the answer with its status word.
func (c *Card) Transmit(command []byte) ([]byte, error) {
	header := &ioRequest{c.protocol, uint32(unsafe.Sizeof(ioRequest{}))}
	answer, size := make([]byte, maxAnswer), new(uint32(maxAnswer))
	r := c.client.call(func() result {
		return resultOf(transmit.Call(c.handle, uintptr(unsafe.Pointer(header)), uintptr(unsafe.Pointer(unsafe.SliceData(command))), uintptr(len(command)),
			0, uintptr(unsafe.Pointer(&answer[0])), uintptr(unsafe.Pointer(size))))
	})
	if r != success {
		return nil, r.cardError()
	}
	return answer[:min(*size, maxAnswer)], nil
}

// Leave lets the card go as it is.
func (c *Card) Leave() { c.disconnect(0) }

// PowerOff lets the card go, so that the next Connect activates it afresh.
func (c *Card) PowerOff() { c.disconnect(2) }

func (c *Card) disconnect(disposition uintptr) {
	// If this fails, the card or the service has gone, and holds nothing for us.
	_ = c.client.call(func() result { return resultOf(disconnect.Call(c.handle, disposition)) })
}
