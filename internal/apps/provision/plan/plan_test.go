package plan

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"
	"golang.org/x/text/encoding/unicode"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

var key = strings.TrimSpace(string(ssh.MarshalAuthorizedKey(testrig.NewOwner(1).Key.PublicKey())))

func TestKeysAsPeopleSaveThem(t *testing.T) {
	encoded := strings.Fields(key)[1]
	putty := "---- BEGIN SSH2 PUBLIC KEY ----\r\nComment: \"long \\\r\nname\"\r\n" + encoded[:64] + "\r\n" + encoded[64:] + "\r\n---- END SSH2 PUBLIC KEY ----\r\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(key + "\r\n")
	for _, content := range []string{key, "\ufeff" + key + "\r\n", utf16, putty, "# mine\r\r  " + key + "\r" + putty} {
		if got, err := ParseKeys([]byte(content)); !slices.Equal(got, []string{key}) {
			t.Errorf("%q gave %q, %v", content, got, err)
		}
	}
	for content, want := range map[string]string{
		"": "no key", key[:40]: "line 1 is no public", putty + "oops": "line 7 is no public", `command="sh" ` + key: "something before",
		"-----BEGIN OPENSSH PRIVATE KEY-----": "private key", "PuTTY-User-Key-File-3: ssh-ed25519": "private key", "\xff\xff": "neither UTF-8",
		testrig.NewOwner(1).Sign(strings.Repeat("0", 64), "x", allow.All, 0).String(): "certificate",
	} {
		if _, err := ParseKeys([]byte(content)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gave %v, want %q", content, err, want)
		}
	}
}

func TestSettingsThatNoBoardCouldUse(t *testing.T) {
	home := []byte("Home")
	for want, s := range map[string]Settings{
		"33 bytes": {Network: make([]byte, 33)}, "no network": {Password: "long enough"}, "7 bytes": {Network: home, Password: "1234567"},
		"64 bytes": {Network: home, Password: Password(strings.Repeat("g", 64))}, "line break": {Network: home, Password: "one\nand two"},
		"is GB": {Country: "UK"}, `"EU"`: {Country: "EU"}, `"276"`: {Country: "276"}, "bad host name": {HostName: "a b"}, "one plain line": {Keys: []string{key + "\n" + key}},
	} {
		if err := s.Check(); err == nil || !strings.Contains(err.Error(), want) || s.Password != "" && strings.Contains(fmt.Sprint(s, err), string(s.Password)) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// Whatever a file holds, each key that comes of it is one line that the board takes as it is.
func FuzzKeys(f *testing.F) {
	f.Add([]byte(key + " me@laptop"))
	f.Fuzz(func(t *testing.T, content []byte) {
		keys, _ := ParseKeys(content)
		for _, key := range keys {
			if again, _ := ParseKeys([]byte(key)); len(again) > 1 || strings.ContainsAny(key, "\r\n\x00\x1b") {
				t.Errorf("%q gave %q", content, key)
			}
		}
	})
}
