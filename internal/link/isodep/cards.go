package isodep

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
)

const (
	// A phone that has refused SELECT is asked again after a pause, which doubles between these.
	minPhonePause, maxPhonePause = 50 * time.Millisecond, time.Second

	// maxOthers is more cards than one field can power.
	maxOthers = 16
)

// errNotReady is no fault, so that a tap in which a phone starts its app logs nothing.
var errNotReady = fmt.Errorf("%w (the phone's app is not ready)", link.ErrLost)

// MayBePhone reports whether a UID is of the kind that ISO/IEC 14443-3 marks as random. Phones
// have one, and so has a PN532. It may change whenever the field comes on.
func MayBePhone(uid []byte) bool { return len(uid) == 4 && uid[0] == 0x08 }

// Cards is one reader's memory of the cards that lie on it, and decides which to ask.
//
// A card with a fixed UID gets one SELECT each time that it is presented. A card that may be a
// phone is never written off, since a phone refuses until its app is ready.
//
// The zero value is ready for use, by one goroutine.
type Cards struct {
	others [][]byte // the UIDs of the cards that have had their SELECT

	phonePause backoff.Delay
	phoneDue   time.Time
}

// Present takes the UIDs of all that is on the reader, and forgets the cards that have gone.
func (c *Cards) Present(uids ...[]byte) {
	c.others = slices.DeleteFunc(c.others, func(other []byte) bool { return !holds(uids, other) })
	if !slices.ContainsFunc(uids, MayBePhone) {
		c.forgetPhone()
	}
}

func holds(uids [][]byte, uid []byte) bool {
	return slices.ContainsFunc(uids, func(other []byte) bool { return slices.Equal(other, uid) })
}

func (c *Cards) forgetPhone() {
	c.phonePause.Reset()
	c.phoneDue = time.Time{}
}

// MayAsk reports whether a card may be sent SELECT now.
func (c *Cards) MayAsk(uid []byte) bool {
	if MayBePhone(uid) {
		return !time.Now().Before(c.phoneDue)
	}
	return !holds(c.others, uid)
}

// Select is the function [Select], and remembers how the card has answered.
func (c *Cards) Select(uid []byte, adapter string, transmit func([]byte) ([]byte, error), abort func()) (link.Link, error) {
	l, err := Select(adapter, transmit, abort)
	if MayBePhone(uid) {
		return l, c.notePhone(err)
	}
	if err != nil {
		newest := c.others[max(0, len(c.others)-maxOthers+1):]
		c.others = append(newest, slices.Clone(uid))
	}
	return l, err
}

// notePhone takes the result of SELECT, and hides a refusal until it has lasted.
func (c *Cards) notePhone(err error) error {
	if err == nil {
		c.forgetPhone()
		return nil
	}
	c.phonePause.Min, c.phonePause.Max = minPhonePause, maxPhonePause
	pause := c.phonePause.Next()
	c.phoneDue = time.Now().Add(pause)
	if errors.Is(err, ErrOtherCard) && pause < maxPhonePause {
		return errNotReady
	}
	return err
}
