package files

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// receive plays input to a receiver in dir/in, and returns all that is below dir.
func receive(t *testing.T, input string, meanwhile func(dir string)) (map[string]string, error) {
	dir := t.TempDir()
	r := Receiver{Dir: filepath.Join(dir, "in"), Notice: func(string) {}}
	r.Progress = func(string, int64) func(int64) { meanwhile(r.Dir); return func(int64) {} }
	if err := os.Mkdir(r.Dir, 0o700); err != nil {
		t.Fatal(err)
	}
	err := r.Receive(t.Context(), struct {
		io.Reader
		io.Writer
	}{strings.NewReader(input), io.Discard}, Origin{Peer: "peer", Stored: func(string) {}})
	found := map[string]string{}
	_ = filepath.Walk(dir, func(path string, info os.FileInfo, _ error) error {
		if content, _ := os.ReadFile(path); !info.IsDir() {
			found[path[len(dir)+1:]] = string(content)
			if info.Mode()&^0o644 != 0 {
				t.Errorf("%s has the mode %v", path, info.Mode())
			}
		}
		return nil
	})
	return found, err
}

func TestBadInputStoresNothing(t *testing.T) {
	inputs := []string{`{"name":"a","size":5}` + "\nhel", `{"name":"a","size":2}` + "\nhi", `{"name":"a","size":-1}` + "\n\n",
		`{"name":"a","size":9000000000000000000}` + "\n", "hello\n", strings.Repeat("x", 2*maxLine)}
	for _, name := range []string{"", ".", "..", "../a", "b/a", ".profile", `\u001b[2J`, `a\nb`, `\u202egpj.sh`, `a\u0000`, strings.Repeat("x", 256)} {
		inputs = append(inputs, `{"name":"`+name+`","size":2}`+"\nhi\n")
	}
	for _, input := range inputs {
		if found, err := receive(t, input, func(string) {}); err == nil || len(found) > 0 || strings.ContainsAny(err.Error(), "\x1b\n\u202e") {
			t.Errorf("%.60q left %q, with %v", input, found, err)
		}
	}
}

func TestFileThatAppearsMeanwhileIsKept(t *testing.T) {
	found, err := receive(t, `{"name":"a","size":2}`+"\nhi\n", func(dir string) {
		if _, err := os.Stat(dir + "/a"); err == nil || os.WriteFile(dir+"/a", []byte("mine"), 0o600) != nil {
			t.Error("the file was there before it was whole")
		}
	})
	if err == nil || len(found) != 1 || found["in/a"] != "mine" {
		t.Errorf("got %q, %v", found, err)
	}
}

func TestNothingIsAwaitedAfterTheLastFile(t *testing.T) {
	if found, err := receive(t, `{"name":"a","size":2,"last":true}`+"\nhi\nnever read", func(string) {}); err != nil || found["in/a"] != "hi" {
		t.Errorf("got %q, %v", found, err)
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(`{"name":"a","size":2,"mode":4095}` + "\nhi\n")
	f.Fuzz(func(t *testing.T, input string) {
		found, _ := receive(t, input, func(string) {})
		for path, content := range found {
			if filepath.Dir(path) != "in" || strings.HasPrefix(path, "in/.") || !strings.Contains(input, "\n"+content+"\n") {
				t.Errorf("%q left %q", input, found)
			}
		}
	})
}
