package setupcode

import (
	"fmt"
	"strings"
	"testing"
)

var sample = Code{"0123456789ABCDEFGHJK"}

func TestCodesAreFreshAndReadBack(t *testing.T) {
	seen := map[Code]bool{}
	for range 100 {
		c := New()
		if got, err := Parse(c.Reveal()); got != c || err != nil || seen[c] || len(c.Reveal()) != 29 {
			t.Fatalf("%s came back as %s, %v", c.Reveal(), got.Reveal(), err)
		}
		seen[c] = true
	}
}

func TestSpellingDoesNotMatter(t *testing.T) {
	s := sample.Reveal()
	for _, typed := range []string{
		strings.ToLower(s), strings.ReplaceAll(s, "-", ""), strings.ReplaceAll(s, "-", " \u2013\u00a0"), "\ufeff\"" + s + "\"\r\n",
		strings.NewReplacer("0", "o", "1", "l").Replace(s), strings.ReplaceAll(s, "A", "Ａ"),
	} {
		if got, err := Parse(typed); got != sample {
			t.Errorf("%q gave %v", typed, err)
		}
	}
}

func TestSlipsAndInventedCodesAreRefused(t *testing.T) {
	s := strings.ReplaceAll(sample.Reveal(), "-", "")
	wrong := []string{"", "hunter2", strings.Repeat("0", 24), strings.Repeat("A", 24), s + "0", s[1:], "Ü" + s[1:]}
	for i := range s {
		for _, r := range alphabet {
			wrong = append(wrong, s[:i]+string(r)+s[i+1:])
		}
		if i > 0 {
			wrong = append(wrong, s[:i-1]+s[i:i+1]+s[i-1:i]+s[i+1:])
		}
	}
	for _, typed := range wrong {
		if _, err := Parse(typed); typed != s && (err == nil || strings.Contains(err.Error(), "4567")) {
			t.Errorf("%q gave %v", typed, err)
		}
	}
}

func TestPrintingShowsNothing(t *testing.T) {
	if got := fmt.Sprintf("%v %+v %#v %s", sample, sample, sample, []Code{sample}); strings.Contains(got, "4567") {
		t.Error(got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample.Reveal())
	f.Fuzz(func(t *testing.T, typed string) {
		if c, err := Parse(typed); err == nil {
			if again, err := Parse(c.Reveal()); again != c {
				t.Errorf("%q does not read back: %v", typed, err)
			}
		}
	})
}

func TestALabelPinsItsDeviceAndShowsEverySlip(t *testing.T) {
	code, err := Parse("19RD-VA76-Z8P5-6MA5-AAK2-7S3E")
	label := NewLabel(code, "board")
	text := label.Text()
	got, parseErr := ParseLabel("\ufeff" + strings.ToLower(strings.ReplaceAll(text, "-", " ")) + "\r\n")
	if err != nil || parseErr != nil || got != label || !got.Pins("board") || got.Pins("other") || strings.Contains(fmt.Sprint(got), text[:4]) {
		t.Fatalf("%s came back as %s, with %v", text, got.Text(), parseErr)
	}
	for i := range text {
		if _, err := ParseLabel(text[:i] + "Y" + text[i+1:]); err == nil && text[i] != 'Y' {
			t.Errorf("a slip at %d is not noticed", i)
		}
	}
}

func FuzzLabel(f *testing.F) {
	f.Add(NewLabel(Code{strings.Repeat("0", randomLen)}, "board").Text())
	f.Fuzz(func(t *testing.T, typed string) {
		if l, err := ParseLabel(typed); err == nil && normalise(l.Text()) != normalise(typed) {
			t.Errorf("%q was read as %s", typed, l.Text())
		}
	})
}
