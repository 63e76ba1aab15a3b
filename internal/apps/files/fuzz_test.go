package files

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"io"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func sampleOffer() *offer {
	o, hash := new(offer), sha256.Sum256([]byte("hi"))
	_, _ = o.add("", "d", entry{folder: true, mode: 0o755})
	_, _ = o.add("d", "f", entry{mode: 0o644, size: 2, hash: hash[:]})
	return o
}

func encoded(o *offer, apart bool) []byte {
	entries, hashes := o.encode(apart)
	return append(entries, hashes...)
}

func compressTo(out *bytes.Buffer, content []byte) {
	c := newCompressor(out)
	_, _ = c.Write(content) // A buffer takes everything.
	_ = c.flush()
}

func FuzzOffer(f *testing.F) {
	f.Add(encoded(sampleOffer(), false), false)
	f.Add(encoded(sampleOffer(), true), true)
	f.Fuzz(func(t *testing.T, input []byte, apart bool) {
		o, err := readOffer(bufio.NewReader(bytes.NewReader(input)), apart)
		if err != nil {
			return
		}
		for _, e := range o.entries {
			if !filepath.IsLocal(e.path) || filepath.Clean(e.path) != e.path {
				t.Errorf("it took the path %q", e.path)
			}
		}
		if again, err := readOffer(bufio.NewReader(bytes.NewReader(encoded(o, apart))), apart); err != nil || !reflect.DeepEqual(o, again) {
			t.Errorf("%+v came back as %+v, %v", o, again, err)
		}
	})
}

// FuzzBatch fuzzes what is inside the compression.
func FuzzBatch(f *testing.F) {
	f.Add(append(encoded(sampleOffer(), false), "hi"...))
	f.Fuzz(func(t *testing.T, content []byte) {
		input := bytes.NewBufferString(`{"batch":true}` + "\n")
		compressTo(input, content)
		found, _ := receive(t, input.String(), func(string) {})
		for path, stored := range found {
			hash := sha256.Sum256([]byte(stored))
			if !strings.HasPrefix(path, "in/") || !isPartialName(path[len("in/"):]) && (path[len("in/")] == '.' || !bytes.Contains(content, hash[:])) {
				t.Errorf("%q left %q", content, found)
			}
		}
	})
}

func FuzzNotes(f *testing.F) {
	f.Add(`{"version":2}` + "\n{}\n\x00\x01" + `{"have":2,"stored":true}` + "\n")
	f.Add(`{"version":2,"error":"\u001b[2J"}` + "\n")
	f.Add(`{"version":3,"state":"running","output":"\u001b[2J\r"}` + "\n")
	f.Fuzz(func(t *testing.T, notes string) {
		batch := &Batch{offer: *sampleOffer(), sources: []source{{}, {content: []byte("hi")}}}
		s := &Sender{Batch: batch, Progress: noProgress, Sent: func(string) {}, Notice: func(string) {}}
		err := s.Send(struct {
			io.Reader
			io.Writer
		}{strings.NewReader(notes), io.Discard})
		if err == nil && !strings.Contains(notes, "true") || err != nil && strings.ContainsAny(err.Error(), "\x1b\n") {
			t.Errorf("%q gave %q", notes, err)
		}
		if output := s.Output(); len(output) > 4096 || strings.ContainsAny(output, "\x1b\r\u009b") {
			t.Errorf("%q gave the output %q", notes, output)
		}
	})
}
