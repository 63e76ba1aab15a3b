package winscard

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"
	"time"
	"unicode/utf16"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
)

const (
	// listPeriod is how often Watch looks for a reader that has been plugged in.
	listPeriod = time.Second

	// maxNames is the room for the names of all readers, in UTF-16 units.
	maxNames = 8 << 10
)

// A readerState is SCARD_READERSTATEW.
type readerState struct {
	name       *uint16
	_          uintptr
	known, now uint32 // bits of state, with the count of cards that came or went in the upper half
	atrSize    uint32
	atr        [36]byte
}

// Bits of a reader's state.
const stateChanged, statePresent = 0x02, 0x20

func (s readerState) reader() pcscd.Reader {
	r := pcscd.Reader{Name: windows.UTF16PtrToString(s.name), HasCard: s.now&statePresent != 0, Events: s.now >> 16}
	if r.HasCard {
		r.ATR = slices.Clone(s.atr[:min(int(s.atrSize), len(s.atr))])
	}
	return r
}

// Readers lists the readers. That touches no card.
func (c *Client) Readers() ([]pcscd.Reader, error) {
	states, err := c.states()
	return readersOf(states), err
}

func readersOf(states []readerState) (list []pcscd.Reader) {
	for _, s := range states {
		list = append(list, s.reader())
	}
	return list
}

func (c *Client) states() (states []readerState, _ error) {
	names, size := make([]uint16, maxNames), new(uint32(maxNames))
	r := c.call(func() result {
		return resultOf(listReaders.Call(c.handle, 0, uintptr(unsafe.Pointer(&names[0])), uintptr(unsafe.Pointer(size))))
	})
	if r == noReaders {
		return nil, nil
	}
	if r != success {
		return nil, r.asError()
	}
	all := string(utf16.Decode(names[:min(*size, maxNames)]))
	for name := range strings.FieldsFuncSeq(all, func(r rune) bool { return r == 0 }) {
		wide, _ := windows.UTF16PtrFromString(name) // It has no zero in it.
		states = append(states, readerState{name: wide})
	}
	if len(states) == 0 {
		return nil, nil
	}
	if err := c.awaitChange(states, 0); err != nil {
		return nil, err
	}
	return states, nil
}

// awaitChange fills in the states once one differs from what is known, or the time is up.
func (c *Client) awaitChange(states []readerState, limit time.Duration) error {
	r := c.call(func() result {
		return resultOf(getStatusChange.Call(c.handle, uintptr(limit.Milliseconds()), uintptr(unsafe.Pointer(&states[0])), uintptr(len(states))))
	})
	switch r {
	case timedOut:
		return nil
	case unknownReader, noReaders: // One was unplugged since the list was made.
		return pcscd.ErrGone
	}
	return r.asError()
}

// Watch calls changed with the readers, at once and whenever they have changed. It returns why it
// cannot go on. A service that is not running has no readers.
func Watch(ctx context.Context, changed func([]pcscd.Reader)) error {
	var last *[]pcscd.Reader
	show := func(list []pcscd.Reader) {
		if last == nil || !reflect.DeepEqual(*last, list) {
			last = &list
			changed(list)
		}
	}
	for ctx.Err() == nil {
		err := watchUntilNone(ctx, show)
		if err != nil && !errors.Is(err, pcscd.ErrGone) {
			return err
		}
		if ctx.Err() == nil {
			show(nil)
		}
		select {
		case <-time.After(listPeriod):
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

// watchUntilNone follows the readers for as long as there are any.
func watchUntilNone(ctx context.Context, show func([]pcscd.Reader)) error {
	c, err := Dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	for {
		states, err := c.states()
		if err != nil || len(states) == 0 {
			return err
		}
		show(readersOf(states))
		for i := range states {
			states[i].known = states[i].now &^ stateChanged
		}
		if err := c.awaitChange(states, listPeriod); err != nil {
			return err
		}
	}
}
