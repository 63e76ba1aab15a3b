package hybrid

import (
	"bytes"
	"crypto/mlkem"
	"errors"
	"slices"
	"testing"
)

var transcript = Transcript{Binding: []byte("binding"), Context: []byte("context")}

func newSide(sender bool, kept *[]Key) *Channel {
	c := &Channel{Transcript: transcript, Keep: func(k Key) { *kept = append(*kept, k) }}
	c.Sender = sender
	return c
}

// pass moves one side's whole message to the other.
func pass(from, to *Channel, size int) (err error) {
	for from.Sending() && err == nil {
		err = to.Receive(from.Take(size))
	}
	return err
}

func TestExchange(t *testing.T) {
	for _, size := range []int{1, 229, 5000} {
		var kept []Key
		a, b := newSide(true, &kept), newSide(false, &kept)
		if err := errors.Join(b.Receive(nil), pass(b, a, size), pass(a, b, size)); err != nil || !a.Ready() || !b.Ready() || len(kept) != 2 || kept[0] != kept[1] {
			t.Fatalf("in pieces of %d: %v, and %d keys", size, err, len(kept))
		}
		seen := map[string]bool{string(make([]byte, 16)): true}
		for _, pair := range [][2]*Channel{{a, b}, {a, b}, {b, a}} {
			packet := make([]byte, 16)
			if pair[0].Seal(packet); seen[string(packet)] {
				t.Error("a key stream is empty, or was used twice")
			}
			seen[string(packet)] = true
			if pair[1].Open(packet); !bytes.Equal(packet, make([]byte, 16)) {
				t.Errorf("it opened as %x", packet)
			}
		}
	}
}

func TestAllOfTheTranscriptIsInTheKey(t *testing.T) {
	for _, other := range []Transcript{{Binding: []byte("other"), Context: transcript.Context}, {Binding: transcript.Binding, Context: []byte("other")}} {
		var kept []Key
		a, b := newSide(true, new([]Key)), newSide(false, &kept)
		b.Transcript = other
		if err := errors.Join(b.Start(), pass(b, a, 500), pass(a, b, 500)); !errors.Is(err, errUnconfirmed) || b.Ready() || len(kept) > 0 {
			t.Errorf("with %s and %s: %v", other.Binding, other.Context, err)
		}
	}
}

func TestMixedSecretsDependOnBoth(t *testing.T) {
	seen := map[string]bool{}
	for _, key := range []Key{{1}, {2}} {
		for _, secret := range []string{"one secret", "the other!"} {
			c := newSide(true, nil)
			c.Use(key)
			mixed, binding := c.Mix([]byte(secret), []byte("binding"))
			seen[secret], seen[string(mixed)], seen[string(binding)] = true, true, true
		}
	}
	if len(seen) != 2+2*4 {
		t.Errorf("only %d values differ", len(seen))
	}
}

// FuzzReceive has a peer that does not hold the ML-KEM secret.
func FuzzReceive(f *testing.F) {
	b := newSide(false, nil)
	if err := b.Start(); err != nil {
		f.Fatal(err)
	}
	f.Add(b.Take(5000), uint16(229), true)
	f.Add(make([]byte, answerLen), uint16(229), false)
	f.Fuzz(func(t *testing.T, message []byte, size uint16, sender bool) {
		var kept []Key
		c := newSide(sender, &kept)
		err := c.Start()
		if !sender {
			c.Take(5000)
		}
		for piece := range slices.Chunk(message, int(size)+1) {
			if err == nil {
				err = c.Receive(piece)
			}
		}
		if c.Ready() || len(kept) > 0 && (!sender || len(message) < mlkem.EncapsulationKeySize768) || err == nil && len(message) > mlkem.EncapsulationKeySize768 {
			t.Errorf("%d bytes gave %d keys and %v", len(message), len(kept), err)
		}
	})
}
