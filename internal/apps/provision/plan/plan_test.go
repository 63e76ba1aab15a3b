package plan

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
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

func TestNetworksThatNoBoardCouldUse(t *testing.T) {
	fixed := func(addresses, gateways string) Settings {
		return Settings{Wired: true, Addressing: Addressing{Addresses: strings.Fields(addresses), Gateways: strings.Fields(gateways)}}
	}
	login := func(e Enterprise) Settings { return Settings{Network: []byte("Office"), Enterprise: e} }
	ca := newCA(t)
	for want, s := range map[string]Settings{
		"both wired and":           {Wired: true, Network: []byte("Home")},
		"only for Wi-Fi":           {Wired: true, Hidden: true},
		"not its network":          {Addressing: Addressing{DNS: []string{"192.0.2.1"}}},
		"bad DNS server":           {Wired: true, Addressing: Addressing{DNS: []string{"dns.example"}}},
		"the length of its prefix": fixed("192.0.2.7", ""),
		"the netmask as a length":  fixed("192.0.2.7/255.255.255.0", ""),
		"no leading zeros":         fixed("192.0.2.010/24", ""),
		"192.0.2.0/24 stands for":  fixed("192.0.2.0/24", ""),
		"255/24 stands for":        fixed("192.0.2.255/24", ""),
		"cannot be a board's":      fixed("127.0.0.2/8", ""),
		"given twice":              fixed("192.0.2.7/24 192.0.2.7/25", ""),
		"not in the network":       fixed("192.0.2.7/24", "192.0.3.1"),
		"the board's own":          fixed("192.0.2.7/24", "192.0.2.7"),
		"no address of its kind":   fixed("192.0.2.7/24", "2001:db8::1"),
		"one for IPv4":             fixed("192.0.2.7/24", "192.0.2.1 192.0.2.2"),
		"that it has verified":     login(Enterprise{Identity: "robin", CA: ca}),
		"bad server name":          login(Enterprise{Identity: "robin", CA: ca, ServerName: "a.example;b.example"}),
		"bad identity":             login(Enterprise{Identity: "CORP\robin", CA: ca, ServerName: "example.com"}),
		"not plain PEM":            login(Enterprise{Identity: "robin", CA: "x" + ca, ServerName: "example.com"}),
	} {
		if err := s.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	for _, s := range []Settings{fixed("192.0.2.7/24 2001:db8::7/64", "192.0.2.1 fe80::1"), fixed("192.0.2.0/31", "192.0.2.1"), login(Enterprise{Identity: `CORP\robin`, CA: ca, ServerName: "example.com"})} {
		if err := s.Check(); err != nil {
			t.Error(err)
		}
	}
}

func newCA(t testing.TB) string {
	public, private, _ := ed25519.GenerateKey(nil)
	raw, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, private)
	if err != nil {
		t.Fatal(err)
	}
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: raw}))
}

func TestCAFilesAsPeopleSaveThem(t *testing.T) {
	ca, second := newCA(t), newCA(t)
	block, _ := pem.Decode([]byte(ca))
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(ca)
	for _, content := range []string{ca, string(block.Bytes), utf16, "\ufeff" + strings.ReplaceAll(ca, "\n", " \r\n  "), "subject=CN = Office\n" + strings.TrimSpace(ca)} {
		if got, err := ParseCA([]byte(content)); got != ca {
			t.Errorf("%.40q gave %q, %v", content, got, err)
		}
	}
	if got, err := ParseCA([]byte(ca + second)); got != ca+second {
		t.Errorf("two gave %q, %v", got, err)
	}
	for content, want := range map[string]string{
		"": "no certificate", "<html>": "no certificate", ca + second[:100]: "cut short", ca[30:] + second: "damaged",
		ca + "-----BEGIN PRIVATE KEY-----": "private key", strings.Repeat(ca, 40): "over 12 KiB", "-----BEGIN PKCS7-----\nAAAA\n-----END PKCS7-----\n": "PKCS7",
	} {
		if _, err := ParseCA([]byte(content)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gave %v, want %q", content, err, want)
		}
	}
}

// Whatever a file holds, what comes of it is taken by the board as it is.
func FuzzCA(f *testing.F) {
	f.Add([]byte(newCA(f)))
	f.Fuzz(func(t *testing.T, content []byte) {
		plain, err := ParseCA(content)
		if again, _ := ParseCA([]byte(plain)); err == nil && again != plain {
			t.Errorf("%q gave %q, and then %q", content, plain, again)
		}
	})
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
