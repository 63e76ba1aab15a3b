package deplink

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

func unhex(s string) []byte {
	b, _ := hex.DecodeString(s)
	return b
}

func TestManager(t *testing.T) {
	const found = "064109020111" // The peer's service is at SAP 17.
	ourName := hex.EncodeToString([]byte(link.ServiceName))
	for name, c := range map[string]struct {
		received           []string
		datagrams, replies string
		ready              bool
		err                error
	}{
		"SYMM":                  {received: []string{"0000"}},
		"both lookups":          {received: []string{found, "0641081f07" + ourName}, replies: "064109020710", ready: true},
		"lookup of another":     {received: []string{"064108020778"}, replies: "064109020700"},
		"no service there":      {received: []string{"064109020100"}, err: link.ErrNoService},
		"datagram":              {received: []string{found, "40d1aa"}, datagrams: "aa"},
		"from another SAP":      {received: []string{found, "40d2aa"}},
		"to another SAP":        {received: []string{found, "44d1aa"}},
		"before the lookup":     {received: []string{"40c0aa"}},
		"AGF":                   {received: []string{found, "0080" + "000340d1aa" + "000340d1bb"}, datagrams: "aabb"},
		"AGF cut short":         {received: []string{"0080000540d1"}, err: errMalformed},
		"AGF in an AGF":         {received: []string{"008000020080"}, err: errMalformed},
		"CONNECT":               {received: []string{"4120"}, replies: "81d002"},
		"I without connection":  {received: []string{"432000aa"}, replies: "81d001"},
		"DISC of a connection":  {received: []string{"4160"}, replies: "81d000"},
		"DISC of the link":      {received: []string{"0140"}, err: errDisconnected},
		"DM gets no answer":     {received: []string{"41e001"}},
		"one byte":              {received: []string{"00"}, err: errMalformed},
		"too many in one frame": {received: []string{"0080" + strings.Repeat("00024120", maxReplies)}, replies: strings.Repeat("81d002", maxReplies), err: errTooManyAsks},
	} {
		m := newManager()
		var datagrams, replies string
		var err error
		for _, message := range c.received {
			var got [][]byte
			got, err = m.receive(unhex(message))
			datagrams += fmt.Sprintf("%x", bytes.Join(got, nil))
		}
		for _, p := range m.control[1:] {
			replies += hex.EncodeToString(p.encode())
		}
		if datagrams != c.datagrams || replies != c.replies || m.ready() != c.ready || !errors.Is(err, c.err) {
			t.Errorf("%s: got %q, replied %q, ready %v, error %v", name, datagrams, replies, m.ready(), err)
		}
	}
}

func TestPeerMIU(t *testing.T) {
	for general, want := range map[string]int{
		hex.EncodeToString(generalBytes()): localMIU,
		"46666d010111":                     128,
		"46666d0101110202ffff":             2175,
		"46666d010101":                     0,
		"46666d0205":                       0,
		"":                                 0,
	} {
		if got, err := peerMIU(unhex(general)); got != want || (err == nil) != (want != 0) {
			t.Errorf("%s gave %d, %v", general, got, err)
		}
	}
}

func FuzzLLCP(f *testing.F) {
	f.Add(unhex("064109020111"), unhex("0080000340d1aa00024120"))
	f.Add(generalBytes(), unhex("064108020778"))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		if p, err := parsePDU(first); err == nil && !bytes.Equal(p.encode(), first) {
			t.Errorf("%x does not encode back to itself", first)
		}
		if miu, err := peerMIU(first); err == nil && (miu < defaultMIU || miu > 2175) {
			t.Errorf("%x gave the MIU %d", first, miu)
		}
		m := newManager()
		for _, message := range [][]byte{first, second} {
			if _, err := m.receive(message); err != nil {
				return
			}
		}
		for _, p := range m.control {
			if len(p.payload) > defaultMIU || len(m.control) > maxReplies {
				t.Errorf("%d replies wait, among them %+v", len(m.control), p)
			}
		}
	})
}
