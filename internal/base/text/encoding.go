package text

import (
	"bytes"
	"encoding/binary"
	"errors"
	"unicode/utf16"
	"unicode/utf8"
)

// ToUTF8 converts UTF-16 and removes a byte-order mark. With an error it returns
// the number of the line.
func ToUTF8(raw []byte) (text []byte, line int, err error) {
	order, isUTF16 := utf16Order(raw)
	if isUTF16 {
		raw = fromUTF16(raw, order)
	}
	raw = bytes.TrimPrefix(raw, []byte("\ufeff"))
	for row := range bytes.Lines(raw) {
		if line++; !utf8.Valid(row) || bytes.Contains(row, []byte{0}) {
			return nil, line, errors.New("the text is neither UTF-8 nor UTF-16; save the file as UTF-8")
		}
	}
	return raw, line, nil
}

// utf16Order goes by the byte-order mark or, without one, by the zero that an
// ASCII first character has.
func utf16Order(raw []byte) (binary.ByteOrder, bool) {
	switch {
	case len(raw) < 2:
	case raw[0] == 0xff && raw[1] == 0xfe, raw[1] == 0:
		return binary.LittleEndian, true
	case raw[0] == 0xfe && raw[1] == 0xff, raw[0] == 0:
		return binary.BigEndian, true
	}
	return nil, false
}

// fromUTF16 ends its result with an invalid byte where the input is damaged.
func fromUTF16(raw []byte, order binary.ByteOrder) (text []byte) {
	const invalid = 0xff
	for len(raw) >= 2 {
		r := rune(order.Uint16(raw))
		if raw = raw[2:]; utf16.IsSurrogate(r) {
			if len(raw) < 2 {
				return append(text, invalid)
			}
			if r, raw = utf16.DecodeRune(r, rune(order.Uint16(raw))), raw[2:]; r == utf8.RuneError {
				return append(text, invalid)
			}
		}
		text = utf8.AppendRune(text, r)
	}
	if len(raw) > 0 {
		return append(text, invalid)
	}
	return text
}
