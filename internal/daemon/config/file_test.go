package config

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/google/go-cmp/cmp"

	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/base/tomlfile"
)

const sample = `# A comment
name = "Küche 東京 👩\u200d🔧"
suite = ["nfc-sec-01", "noise"]
adapter = "nfc1"
state_dir = "/srv/nfc"
plain = true

[reserve]
"my.console" = ["alice", "@adm"]
`

func load(t *testing.T, content string, args ...string) (Config, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "nfcsecd.toml")
	flags := new(Config).Flags()
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil || flags.Parse(args) != nil {
		t.Fatal(err, args)
	}
	return Load(path, flags)
}

func asUTF16(s string, order binary.AppendByteOrder) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestEverySavedFormReadsAlike(t *testing.T) {
	want := Default()
	want.Name, want.Suites, want.Adapters = "Küche 東京 👩\u200d🔧", []string{"nfc-sec-01", "noise"}, []string{"nfc1"}
	want.StateDir, want.Plain, want.Reserved = "/srv/nfc", true, map[string][]string{"my.console": {"alice", "@adm"}}
	crlf := strings.ReplaceAll(sample, "\n", "\r\n")
	for name, content := range map[string]string{
		"clean": sample, "BOM": "\ufeff" + sample, "CRLF": crlf, "no last newline": strings.TrimSpace(sample),
		"UTF-16LE": asUTF16("\ufeff"+crlf, binary.LittleEndian), "UTF-16BE": asUTF16("\ufeff"+sample, binary.BigEndian),
		"flag's spelling": strings.Replace(sample, "state_dir", "state-dir", 1),
	} {
		if got, err := load(t, content); err != nil || !cmp.Equal(got, want) {
			t.Errorf("%s: %v\n%s", name, err, cmp.Diff(want, got))
		}
	}
}

func TestFlagsWin(t *testing.T) {
	c, err := load(t, sample, "--suite", "noise", "--plain=false", "--name", "")
	if err != nil || !cmp.Equal(c.Suites, []string{"noise"}) || c.Plain || c.Name != "" || c.StateDir != "/srv/nfc" {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestTransportIsAStringOrAList(t *testing.T) {
	for _, setting := range []string{`transport = "pn532:/dev/A,b"`, `transport = ["llcp", "pn532:/dev/A,b,role=target"]`} {
		if c, err := load(t, setting); err != nil || !strings.Contains(c.String(), setting+"\n") {
			t.Errorf("%s gave %v and\n%s", setting, err, c)
		}
		if c, err := load(t, setting, "--transport", "pn532:x,name=left", "--transport", "NATIVE"); err != nil || !cmp.Equal(c.Transports, []string{"pn532:x,name=left", "native"}) {
			t.Errorf("with flags, %s gave %q, %v", setting, c.Transports, err)
		}
	}
}

func TestRoleNeedsARestartOnlyWhereItIsFixed(t *testing.T) {
	for transport, want := range map[string][]string{"llcp": nil, "sim:air,role=target": nil, "sim:air": {"role"}} {
		before, _ := load(t, "", "--transport", transport, "--role", "target")
		after, _ := load(t, "", "--transport", transport, "--role", "initiator")
		if got := before.NeedsRestart(after); !cmp.Equal(got, want) {
			t.Errorf("%s gave %q", transport, got)
		}
	}
}

func TestMistakesNameTheirLine(t *testing.T) {
	for content, want := range map[string]string{
		`rolle = "auto"`:                    `line 3: unknown key "rolle"`,
		`role = "both"`:                     `line 3: unknown role "both"`,
		`role = auto`:                       "line 3: this is not TOML",
		`role = 5`:                          "line 3: bad value for role",
		`plain = "yes"`:                     "line 3: bad value for plain",
		`suite = ["noise", 1]`:              "line 3: bad value for suite",
		`transport = ["llcp", "sim:a,x=1"]`: `line 3: transport "sim:a,x=1": unknown option "x"`,
		`suite = []`:                        "line 3: no suite",
		`suite = "nfc-sec-03"`:              "line 3: the suite nfc-sec-03 is not implemented",
		`name = "a\u001b[2J"`:               "line 3: bad name",
		"name = \"K\xfcche\"":               "line 3: the text is neither",
		"n\x00a\x00":                        "line 3: the text has a zero byte, as UTF-16 with no byte-order mark",
		"[[reserve]]":                       "line 3: unknown table",
		"name = \"open":                     "line 3: this is not TOML",
		"[daemon]":                          "line 3: unknown table",
		"state_dir = 'a'\nstate-dir = 'b'":  "line 4: \"state_dir\" is set twice",
		"[reserve]\nUpper = 'alice'":        "line 4: bad service name",
		"[reserve]\nx = 'a'\nrole = 'auto'": "line 5: role is a setting",
	} {
		if _, err := load(t, "# mistakes\n\n"+content); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", content, err, want)
		}
	}
}

func TestShippedExampleHoldsTheDefaults(t *testing.T) {
	example, err := os.ReadFile("../../../packaging/nfcsecd.toml")
	if err != nil {
		t.Fatal(err)
	}
	got, err := load(t, strings.ReplaceAll(strings.ReplaceAll(string(example), "\n# ", "\n## "), "\n#", "\n"))
	want := Default()
	want.Name, want.Reserved = got.Name, got.Reserved
	if err != nil || got.String() != want.String() {
		t.Errorf("%v\n%s", err, cmp.Diff(want, got))
	}
}

func FuzzFile(f *testing.F) {
	f.Add([]byte(sample))
	f.Fuzz(func(t *testing.T, content []byte) {
		c := Default()
		plain, err := text.Decode(content)
		if err == nil {
			err = tomlfile.Walk(plain, reader{&c, c.Flags()}.apply)
		}
		if err == nil && c.checkEach() != nil || err != nil && !strings.HasPrefix(err.Error(), "line ") {
			t.Errorf("%q gave %+v, %v", content, c, err)
		}
	})
}
