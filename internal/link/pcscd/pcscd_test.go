package pcscd

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// A script is a connection on which pcscd's replies are written already. The tests in
// package integration use the real one.
type script struct {
	net.Conn
	replies  io.Reader
	requests bytes.Buffer
}

func (s *script) Read(b []byte) (int, error)  { return s.replies.Read(b) }
func (s *script) Write(b []byte) (int, error) { return s.requests.Write(b) }
func (s *script) SetDeadline(time.Time) error { return nil }
func (s *script) Close() error                { s.replies = new(bytes.Buffer); return nil }

func words(list ...uint32) []byte {
	b, _ := binary.Append(nil, binary.NativeEndian, list)
	return b
}

func replying(replies ...[]byte) (*Client, *script) {
	s := &script{replies: bytes.NewReader(slices.Concat(replies...))}
	return &Client{conn: s}, s
}

func listOf(records ...record) []byte {
	var all [maxReaders]record
	copy(all[:], records)
	b, _ := binary.Append(nil, binary.NativeEndian, all)
	return b
}

func TestVersions(t *testing.T) {
	const stopped = 0x8010001e
	offer := func(minor uint32) []byte { return words(12, cmdVersion, 4, minor, 0) }
	for name, c := range map[string]struct {
		replies, requests []byte
		err               string
	}{
		"4.4":                  {words(4, 4, 0), offer(4), ""},
		"4.5":                  {words(4, 5, stopped, 4, 5, 0), append(offer(4), offer(5)...), ""},
		"4.6 that takes 4.4":   {words(4, 6, 0), offer(4), ""},
		"4.6 that refuses 4.4": {words(4, 6, stopped, 4, 6, 0), append(offer(4), offer(6)...), ""},
		"4.3":                  {words(4, 3, stopped), offer(4), "pcscd speaks protocol 4.3, and nfcsecd 4.4 to 4.6"},
		"4.7":                  {words(4, 7, stopped), offer(4), "pcscd speaks protocol 4.7"},
		"refused by polkit":    {nil, offer(4), ErrDenied.Error()},
	} {
		client, s := replying(c.replies)
		err := client.agreeVersion(new(atomic.Uint32))
		if (err == nil) != (c.err == "") || err != nil && !strings.Contains(err.Error(), c.err) || !bytes.Equal(s.requests.Bytes(), c.requests) {
			t.Errorf("%s: got %v after the requests %x", name, err, s.requests.Bytes())
		}
	}
}

// pcscd logs an error for each offer of a version that is not its own, even one that it takes.
func TestLaterConnectionsOfferTheServersVersion(t *testing.T) {
	const stopped = 0x8010001e
	var known atomic.Uint32
	for _, c := range []struct {
		server  string
		replies []byte
		offers  []uint32
	}{
		{"4.5", words(4, 5, stopped, 4, 5, 0), []uint32{4, 5}},
		{"4.5 again", words(4, 5, 0), []uint32{5}},
		{"upgraded to 4.6", words(4, 6, 0), []uint32{5}},
		{"4.6 again", words(4, 6, 0), []uint32{6}},
		{"downgraded to 4.4", words(4, 4, stopped, 4, 4, 0), []uint32{6, 4}},
		{"4.4 again", words(4, 4, 0), []uint32{4}},
	} {
		var want []byte
		for _, minor := range c.offers {
			want = append(want, words(12, cmdVersion, 4, minor, 0)...)
		}
		client, s := replying(c.replies)
		if err := client.agreeVersion(&known); err != nil || !bytes.Equal(s.requests.Bytes(), want) {
			t.Errorf("%s: got %v after the requests %x", c.server, err, s.requests.Bytes())
		}
	}
}

func TestAFailedReplyEndsTheConnection(t *testing.T) {
	client, _ := replying(words(1, 2, 8, 4, 2, 8, maxAnswer+1, 0), make([]byte, 1000))
	card := &Card{client: client}
	if _, err := card.Transmit([]byte{0, 0, 0, 0}); !errors.Is(err, errMalformed) {
		t.Errorf("got %v", err)
	}
	if answer, err := card.Transmit([]byte{0, 0, 0, 0}); !errors.Is(err, ErrGone) {
		t.Errorf("the next command got %x, %v", answer, err)
	}
}

func TestKinds(t *testing.T) {
	for kind, names := range map[Kind][]string{
		Contactless: {
			"ACS ACR1252 Dual Reader [ACR1252 Dual Reader PICC] 00 00", "ACS ACR1552 1S CL Reader [ACR1552 1S CL Reader PICC] 00 00", "ACS ACR122U PICC Interface 00 00",
			"SONY FeliCa RC-S300/P (0201504) 00 00", "Identiv uTrust 3700 F CL Reader [uTrust 3700 F CL Reader] (55) 00 00", "HID Global OMNIKEY 5022 Smart Card Reader 00 00",
			"HID Global OMNIKEY 5422 Smartcard Reader [OMNIKEY 5422CL Smartcard Reader] 00 00", "Broadcom Corp 58200 [Contactless SmartCard] 01 00", "HID OMNIKEY 5427 CK 00 00",
			"Identiv Identiv uTrust 4711 F CL + SAM Reader [uTrust 4711 F CL Reader] 00 00", "Virtual PCD 00 01",
			"SpringCard Puck [CCID] 00 00", "SpringCard H663 Series 01 00", "Circle CIR315 DI [CIR315 DI] 00 00", "Circle CIR415 CL & 1S [CIR415 CL & 1S] 00 00",
			"Bit4id miniLector AIR EVO [CCID mLectorAir] 00 00", "Thales RF Reader 00 00", "NXP PN7462AU CCID 00 00", "NXP Pegoda 3 [NXP Pegoda 3 (CL)] 00 00",
			"Identive Technologies Multi-ISO HF Reader - USB [CCID IFD] 00 00", "SCM Microsystems Inc. SDI011 Contactless Reader [Vendor Interface] (21) 00 01",
		},
		Contact: {
			"ACS ACR1252 Dual Reader [ACR1252 Dual Reader SAM] 01 00", "ACS ACR1552 1S CL Reader [ACR1552 1S CL Reader SAM] 01 00", "ACS ACR1581 1S Dual Reader [ACR1581 1S Dual Reader ICC] 00 00",
			"Broadcom Corp 58200 [Contacted SmartCard] 00 00", "Yubico YubiKey OTP+FIDO+CCID 00 00", "Kensington VeriMark NFC+ USB-C Security Key 00 00", "Nitrokey Nitrokey 3 [CCID/ICCD Interface] 00 00",
			"Identiv uTrust 3522 embd SE RFID Token 00 00", "Feitian R502 [R502 SAM1 Reader] 02 00", "Gemalto Prox Dual USB PC Link Reader [Prox-DU Contact_10500231] 00 00",
			"NXP Pegoda 3 [NXP Pegoda 3 (CT)] 01 00", "Access IS NFC Smart Module [SMC0] 01 00", "Circle CIR415 CL & 1S [CIR415 CL & 1S] 00 01", "SpringCard Puck [CCID] 00 01",
			"SCM Microsystems Inc. SDI011 Contactless Reader [Vendor Interface] (21) 00 00",
		},
		Unknown: {
			"Feitian VR504 VHBR Contactless & Contact Card Reader 00 00", "bit4id miniLector-EVO [miniLector-EVO] 00 00",
			"Alcor Micro AU9540 00 00", "HID Global OMNIKEY 5422 Smartcard Reader [OMNIKEY 5422 Smartcard Reader] 01 00", "Identive CLOUD 2700 R Smart Card Reader 00 00", "Circle CIR315 00 00",
		},
	} {
		for _, name := range names {
			if got := KindOf(name); got != kind {
				t.Errorf("%q is of kind %d, want %d", name, got, kind)
			}
		}
	}
}

// FuzzReplies runs a whole visit to a card against any replies.
func FuzzReplies(f *testing.F) {
	reader := record{State: 4, ATRSize: 2}
	copy(reader.Name[:], "a")
	connected := slices.Concat(words(2, 7, 0), words(7), make([]byte, maxName), words(1, 3, 9, 2, 0))
	f.Add(slices.Concat(words(4, 4, 0), connected, words(9, 2, 8, 4, 2, 8, 2, 0), []byte{0x90, 0}, listOf(reader), words(9, 0, 0)))
	f.Fuzz(func(t *testing.T, replies []byte) {
		client, _ := replying(replies)
		if client.agreeVersion(new(atomic.Uint32)) != nil {
			return
		}
		card, err := client.Connect("a")
		if err != nil {
			return
		}
		defer card.Leave()
		const before = 12 + 12 + 152 + 32 // An answer follows at least these bytes of replies.
		if answer, err := card.Transmit([]byte{0, 0, 0, 0}); err == nil && (len(answer) > maxAnswer || !bytes.Contains(replies[before:], answer)) {
			t.Errorf("the answer is %x", answer)
		}
		list, _ := client.Readers()
		for _, r := range list {
			if r.Name == "" || strings.Contains(r.Name, "\x00") || len(r.ATR) > maxATR || !r.HasCard && r.ATR != nil {
				t.Errorf("a reader is %+v", r)
			}
		}
	})
}
