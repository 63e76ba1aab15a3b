package text

import "testing"

func TestClean(t *testing.T) {
	for in, want := range map[string]string{
		"Küche 東":         "Küche 東",
		"a\x1b[J":         "a�[J",
		"a\r\nOK":         "a��OK",
		"a\u202eb\xff":    "a�b�",
		"\u2028\u009b":    "��",
		"123456789é":      "123456789",
		"1234567890extra": "1234567890",
	} {
		if got := Clean(in, 10); got != want {
			t.Errorf("Clean(%q) = %q, want %q", in, got, want)
		}
	}
}
