package socket

import (
	"context"
	"iter"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

// These are what nfcsec prints with --json, field by field.
type (
	// Status is the device's ID and Label, and its Adapters, Peers, Services, Channels and Problems.
	Status = report.Status
	// PeerStatus is a device that touches, or is waited for: its ID, Label and State, and whether
	// it is Paired, Admitted, PostQuantum or WantsToPair.
	PeerStatus = report.Peer
	// ChannelStatus is a channel's State, the Reason if it broke, and how many bytes were Sent,
	// have Arrived at the peer's daemon, and are known to be Delivered to a program.
	ChannelStatus = report.Channel
)

// ID returns the ID by which peers know this device.
func (c Client) ID(ctx context.Context) (string, error) {
	status, err := c.Status(ctx)
	return status.ID, err
}

// Status returns what the daemon is doing.
func (c Client) Status(ctx context.Context) (Status, error) {
	status, err := control.Status(ctx, c.Path)
	return status, public(err)
}

// Watch yields the status now and after each change in more than its byte counts. Changes that come
// quickly may be shown as one. It ends with one error, when ctx ends or the daemon stops.
func (c Client) Watch(ctx context.Context) iter.Seq2[Status, error] {
	return func(yield func(Status, error) bool) {
		if _, err := control.AwaitStatus(ctx, c.Path, func(s Status) bool { return !yield(s, nil) }); err != nil {
			yield(Status{}, public(err))
		}
	}
}

// A Tap is a peer that has come or gone.
type Tap struct {
	Peer     PeerStatus
	Touching bool
}

// Taps yields each peer that touches now, and from then on each that comes or goes. It ends as
// Watch does.
func (c Client) Taps(ctx context.Context) iter.Seq2[Tap, error] {
	return func(yield func(Tap, error) bool) {
		var before []PeerStatus
		for status, err := range c.Watch(ctx) {
			if err != nil {
				yield(Tap{}, err)
				return
			}
			now := touching(status)
			for _, tap := range slices.Concat(missing(before, now, false), missing(now, before, true)) {
				if !yield(tap, nil) {
					return
				}
			}
			before = now
		}
	}
}

// touching has each device once, on however many adapters it touches.
func touching(s Status) (list []PeerStatus) {
	for _, p := range s.Peers {
		if p.State == report.Linked && !hasDevice(list, p) {
			list = append(list, p)
		}
	}
	return list
}

func hasDevice(list []PeerStatus, p PeerStatus) bool {
	return slices.ContainsFunc(list, func(other PeerStatus) bool { return other.ID == p.ID && (p.ID != "" || other.Key == p.Key) })
}

func missing(these, from []PeerStatus, touching bool) (taps []Tap) {
	for _, p := range these {
		if !hasDevice(from, p) {
			taps = append(taps, Tap{p, touching})
		}
	}
	return taps
}
