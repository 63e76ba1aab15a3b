package busserver

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"testing"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

func TestBusAddress(t *testing.T) {
	for address, want := range map[string]string{
		"unix:path=/run/my%20bus,guid=1":       "/run/my bus",
		"tcp:host=localhost;unix:abstract=bus": "@bus",
		"tcp:host=localhost,port=1":            "",
	} {
		t.Setenv("DBUS_SESSION_BUS_ADDRESS", address)
		if got, err := socketOf("session"); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gave %q, %v", address, got, err)
		}
	}
}

func TestIncomingMessagesLoseTheirDescriptors(t *testing.T) {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		in, out := bytes.NewBufferString("OK 1234\r\n"), new(bytes.Buffer)
		reply := &dbus.Message{Type: dbus.TypeMethodReply, Body: []any{"text"}, Headers: map[dbus.HeaderField]dbus.Variant{
			dbus.FieldReplySerial: dbus.MakeVariant(uint32(1)), dbus.FieldUnixFDs: dbus.MakeVariant(uint32(2)), dbus.FieldSignature: dbus.MakeVariant(dbus.SignatureOf("")),
		}}
		if err := reply.EncodeTo(in, order); err != nil {
			t.Fatal(err)
		}
		_ = passIn(bufio.NewReader(in), out) // It ends with its input.
		line, _ := out.ReadString('\n')
		got, err := dbus.DecodeMessage(out)
		if err != nil || line != "OK 1234\r\n" || got.Headers[dbus.FieldUnixFDs].Value() != uint32(0) || got.Body[0] != "text" {
			t.Errorf("got %q, then %v, %v", line, got, err)
		}
	}
}

func TestErrorIsNamedAfterItsCode(t *testing.T) {
	got := busError(fault.New(fault.NotPaired, "a\xff"))
	if got.Name != "org.nfcsec.Error.NotPaired" || got.Error() != "a\ufffd" {
		t.Errorf("got %#v", got)
	}
}

func FuzzIncomingFilter(f *testing.F) {
	f.Add([]byte("OK 1\r\nl\x02\x00\x01\x00\x00\x00\x00\x01\x00\x00\x00\x08\x00\x00\x00\x09\x01u\x00\x02\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, input []byte) {
		var out bytes.Buffer
		_ = passIn(bufio.NewReader(bytes.NewReader(input)), &out) // It ends with its input.
		for i, b := range out.Bytes() {
			if b != input[i] && b != 0 {
				t.Fatalf("byte %d of %x became %x", i, input, b)
			}
		}
	})
}
