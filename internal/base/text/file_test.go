package text

import (
	"errors"
	"io/fs"
	"strings"
	"testing"
)

func TestEverySavedFormReadsAlike(t *testing.T) {
	const want = "é\n\U0001F4F6"
	for _, saved := range []string{
		want, "\ufeff" + want, "é\r\n\U0001F4F6", "é\r\U0001F4F6",
		"\xff\xfe\xe9\x00\r\x00\n\x00\x3d\xd8\xf6\xdc",
		"\xfe\xff\x00\xe9\x00\n\xd8\x3d\xdc\xf6",
	} {
		if got, err := Read(strings.NewReader(saved), len(saved)); string(got) != want {
			t.Errorf("%q gave %q, %v", saved, got, err)
		}
	}
	if got, err := Decode([]byte("\ufffd")); string(got) != "\ufffd" {
		t.Errorf("a replacement character in UTF-8 gave %q, %v", got, err)
	}
}

func TestDamageIsNeverMisread(t *testing.T) {
	for saved, want := range map[string]string{
		"a\x00b\x00":                  "line 1: the text has a zero byte, as UTF-16 with no byte-order mark",
		"\x00a\x00b":                  "no byte-order mark",
		"a\nK\xfcche":                 "line 2: the text is neither",
		"\ufeffK\xfcche":              "line 1: the text is neither",
		"\xff\xfe\n\x00\x3d\xd8a\x00": "line 2: the text is neither",
		"\xff\xfea\x00b":              "line 1: the text is neither",
		"one byte too many":           "over 16 bytes",
	} {
		if got, err := Read(strings.NewReader(saved), 16); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %q, %v", saved, got, err)
		}
	}
}

func TestAPathIsNotQuoted(t *testing.T) {
	_, err := ReadFile("correct horse", 16)
	if !errors.Is(err, fs.ErrNotExist) || strings.Contains(err.Error(), "horse") {
		t.Errorf("got %v", err)
	}
}
