package pn532

import (
	"bytes"
	"encoding/hex"
	"testing"
)

func TestParseFrame(t *testing.T) {
	for input, want := range map[string]struct {
		kind          frameKind
		content, rest string
	}{
		"5512":                   {nothing, "", "12"},
		"0000ff00ff00":           {ack, "", "00"},
		"aa0000ff02fed5032800bb": {information, "d503", "00bb"},
		"0000ff01ff7f8100":       {information, "7f", "00"},
		"00ffffff0002fed50328":   {information, "d503", ""},
		"0000ff02fed503":         {incomplete, "", "00ff02fed503"},
		"00ffffff00":             {incomplete, "", "00ffffff00"},
		"0000ff02fdd5032800":     {damaged, "", "02fdd5032800"},
		"0000ff02fed5042800":     {damaged, "", "00"},
		"00ffffff0200fe":         {damaged, "", "ffff0200fe"},
	} {
		b, _ := hex.DecodeString(input)
		if kind, content, rest := parseFrame(b); kind != want.kind || hex.EncodeToString(content) != want.content || hex.EncodeToString(rest) != want.rest {
			t.Errorf("%s gave kind %d, %x and the rest %x", input, kind, content, rest)
		}
	}
	if got := hex.EncodeToString(encodeFrame([]byte{toChip, cmdGetFirmwareVersion})); got != "0000ff02fed4022a00" {
		t.Errorf("GetFirmwareVersion is %s", got)
	}
}

func FuzzSerialFrames(f *testing.F) {
	f.Add(append(bytes.Clone(ackFrame), encodeFrame(make([]byte, maxContent))...))
	f.Add(make([]byte, 255))
	f.Fuzz(func(t *testing.T, input []byte) {
		if sent := input[:min(len(input), maxContent)]; len(sent) > 0 {
			if kind, content, _ := parseFrame(encodeFrame(sent)); kind != information || !bytes.Equal(content, sent) {
				t.Errorf("%x came back as kind %d, %x", sent, kind, content)
			}
		}
		for {
			kind, content, rest := parseFrame(input)
			if kind == nothing || kind == incomplete {
				if len(rest) >= len(chip{}.buf) {
					t.Errorf("%d bytes are kept, which fills the buffer", len(rest))
				}
				return
			}
			if len(rest) >= len(input) || kind == information && (len(content) == 0 || len(content) > maxContent) {
				t.Fatalf("%x gave kind %d, %x and the rest %x", input, kind, content, rest)
			}
			input = rest
		}
	})
}

func TestParseTypeA(t *testing.T) {
	const two = "\x02" + "\x01\x00\x04\x20\x04\x3a\x01\x02\x03\x03\x78\x80" + "\x02\x00\x44\x00\x07abcdefg"
	got := parseTypeA([]byte(two), true)
	if len(got) != 2 || !got[0].speaksISODEP() || got[1].number != 2 || string(got[1].uid) != "abcdefg" {
		t.Errorf("got %+v", got)
	}
	for cut := range len(two) {
		if got := parseTypeA([]byte(two[:cut]), true); len(got) == 2 {
			t.Errorf("the first %d bytes gave %+v", cut, got)
		}
	}
}
