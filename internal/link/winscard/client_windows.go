package winscard

import (
	"context"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
)

var (
	dll = windows.NewLazySystemDLL("winscard.dll")

	establishContext = dll.NewProc("SCardEstablishContext")
	releaseContext   = dll.NewProc("SCardReleaseContext")
	cancelWait       = dll.NewProc("SCardCancel")
	listReaders      = dll.NewProc("SCardListReadersW")
	getStatusChange  = dll.NewProc("SCardGetStatusChangeW")
	connect          = dll.NewProc("SCardConnectW")
	transmit         = dll.NewProc("SCardTransmit")
	disconnect       = dll.NewProc("SCardDisconnect")
)

// answerTime limits each call. A reader may take long to give up on a card.
const answerTime = 15 * time.Second

// A result is what each function of winscard.dll returns.
type result uint32

// The results, as winerror.h numbers them.
const (
	success          result = 0
	cancelled        result = 0x80100002
	invalidHandle    result = 0x80100003
	unknownReader    result = 0x80100009
	timedOut         result = 0x8010000a
	sharingViolation result = 0x8010000b
	noService        result = 0x8010001d
	serviceStopped   result = 0x8010001e
	noReaders        result = 0x8010002e
)

func resultOf(returned, _ uintptr, _ error) result { return result(returned) }

func (r result) Error() string {
	return fmt.Sprintf("the smart card service of Windows reports the error %#x; plug the reader in again", uint32(r))
}

// isServiceGone is true whenever no reader is plugged in, since Windows then stops the service.
func (r result) isServiceGone() bool {
	return r == noService || r == serviceStopped || r == invalidHandle || r == cancelled
}

func (r result) asError() error {
	switch {
	case r == success:
		return nil
	case r.isServiceGone():
		return pcscd.ErrGone
	case r == sharingViolation:
		return pcscd.ErrInUse
	}
	return r
}

// A Client is one context of the service. Only Close may be called beside another method.
type Client struct {
	handle uintptr
	open   context.Context

	// Close ends the context, and lets go of any card.
	Close context.CancelFunc
}

// Dial makes a context, which is closed when ctx ends.
func Dial(ctx context.Context) (*Client, error) {
	const userScope = 0
	if err := dll.Load(); err != nil {
		return nil, fmt.Errorf("this edition of Windows has no smart card service: %w", err)
	}
	c := new(Client)
	established := resultOf(establishContext.Call(userScope, 0, 0, uintptr(unsafe.Pointer(&c.handle))))
	if established != success {
		return nil, established.asError()
	}
	c.open, c.Close = context.WithCancel(ctx)
	context.AfterFunc(c.open, func() {
		_ = resultOf(cancelWait.Call(c.handle)) // If these fail, the service has gone and holds nothing for us.
		_ = resultOf(releaseContext.Call(c.handle))
	})
	return c, nil
}

// call runs a function of the service. Most of them cannot be interrupted, so it stops waiting once
// the client is closed or the time is up. What the function writes may be read only after success.
func (c *Client) call(function func() result) result {
	if c.open.Err() != nil {
		return cancelled
	}
	done := make(chan result, 1)
	go func() { done <- function() }()
	select {
	case r := <-done:
		return r
	case <-c.open.Done():
	case <-time.After(answerTime):
		c.Close()
	}
	return cancelled
}
