package session

import (
	"context"
	"fmt"
)

const (
	// window is the credit that each direction of a stream starts with, and so
	// the most that waits for a stalled reader.
	window = 16 << 10

	maxCredit = 1 << 30
)

// An inbound is the direction of a stream that the peer writes. The carrier's lock guards it.
type inbound struct {
	unread   []byte
	arrived  uint64 // bytes that the peer has sent
	read     uint64 // bytes that the program has taken
	credited uint64 // bytes read that were given back as credit

	ended     bool // the peer's FIN has come
	abandoned bool // the program reads no more, so further bytes are dropped
	stopSent  bool
}

// room is how many bytes the peer may still send.
func (in *inbound) room() int { return window - int(in.arrived-in.credited) }

// drained reports whether the program has taken the last byte of a finished stream.
func (in *inbound) drained() bool { return in.ended && len(in.unread) == 0 }

func (in *inbound) add(data []byte) {
	in.arrived += uint64(len(data))
	if !in.abandoned {
		in.unread = append(in.unread, data...)
	}
}

func (in *inbound) consume(n int) {
	in.read += uint64(n)
	in.unread = in.unread[n:]
	if len(in.unread) == 0 {
		in.unread = nil
	}
}

// end takes the length that the peer's FIN gives.
func (in *inbound) end(length uint64) error {
	if length != in.arrived {
		return violation(fmt.Sprintf("it ended a stream after %d bytes, but %d have arrived", length, in.arrived))
	}
	in.ended = true
	return nil
}

// An outbound is the direction of a stream that this side writes. The carrier's lock guards it.
type outbound struct {
	// ctx ends, with the cause, when written bytes can no longer arrive.
	ctx  context.Context
	fail context.CancelCauseFunc

	unsent       []byte
	credit       int    // bytes that this side may still send
	written      uint64 // bytes that the program has written
	acknowledged uint64 // bytes that the peer's daemon has
	delivered    uint64 // bytes that the peer's daemon is known to have handed to a program

	end         endState
	peerStopped bool // the peer's STOP has come
}

// An endState says how far the end of an outbound has got. It only moves forward.
type endState uint8

const (
	stillWriting endState = iota
	endQueued             // the end follows the unsent bytes
	endSent
	endConfirmed // only a carrier that has no STOP to wait for gets here
)

// done reports whether the peer needs nothing more.
func (out *outbound) done() bool { return out.end == endConfirmed || out.peerStopped }

func (out *outbound) sendable() bool {
	if len(out.unsent) > 0 {
		return out.credit > 0 && !out.done()
	}
	return out.end == endQueued && !out.done()
}

func (out *outbound) add(data []byte) {
	out.unsent = append(out.unsent, data...)
	out.written += uint64(len(data))
}

func (out *outbound) addCredit(n uint64) error {
	if n > uint64(maxCredit-out.credit) {
		return violation("too much credit")
	}
	out.credit += int(n)
	out.delivered = min(out.delivered+n, out.written)
	return nil
}

// stop takes the number of bytes that the peer's program has read in all.
func (out *outbound) stop(read uint64) {
	out.peerStopped = true
	out.unsent = nil
	out.delivered = min(read, out.written)
	if read != out.written {
		out.fail(ErrPeerClosed)
	}
}
