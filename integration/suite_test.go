package integration

import (
	"bytes"
	"errors"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

var secretLengths = map[string]int{"noise": 32, "nfc-sec-01": 16}

func TestSuites(t *testing.T) { testSuites(t, overSim, 1<<20) }

func testSuites(t *testing.T, start maker, size int) {
	for suite, length := range secretLengths {
		t.Run(suite, func(t *testing.T) {
			w := start(t, "--suite", suite)
			client, server := w.open(w.a, w.b, "beside")
			if client.Peer().Suite != suite || (client.Peer().ID == "") != (suite == "nfc-sec-01") {
				t.Errorf("the peer is %+v", client.Peer())
			}
			streams := testrig.Background(func() error { return testrig.Both(client, server, 1, size) })
			testSecrets(w, length, "one", "two")
			w.must(streams())
			w.exchange(w.b, w.a, "back", 1000)
		})
		t.Run(suite+" plain", func(t *testing.T) { testPlain(start(t, "--suite", suite, "--plain"), length, size) })
	}
}

// testSecrets asks twice for each name, the names all at once.
func testSecrets(w *world, length int, names ...string) {
	seen := map[string]bool{}
	for range 2 {
		secrets := make([][]byte, 2*len(names))
		var results []func() error
		for i := range secrets {
			results = append(results, testrig.Background(func() (err error) {
				secrets[i], _, err = []*testrig.Device{w.a, w.b}[i%2].Client().Secret(w.ctx, names[i/2])
				return err
			}))
		}
		for _, result := range results {
			w.must(result())
		}
		for i := 0; i < len(secrets); i += 2 {
			if s := secrets[i]; len(s) != length || !bytes.Equal(s, secrets[i+1]) || seen[string(s)] {
				w.Fatalf("the secrets are %x", secrets)
			}
			seen[string(secrets[i])] = true
		}
	}
}

func testPlain(w *world, secretLength, size int) {
	_, err := w.a.Client().Connect(w.ctx, "notes")
	w.refused(err, "unknown-service")
	testSecrets(w, secretLength, "key")
	for round := range uint64(2) {
		client, server := w.open(w.a, w.b, "plain")
		data := testrig.Pattern(round, size)
		echoed := testrig.Background(func() error { _, err := io.Copy(server, server); return err })
		sent := testrig.Background(func() error { _, err := client.Write(data); return err })
		w.must(errors.Join(testrig.Expect(io.LimitReader(client, int64(size)), data), sent(), client.Close()))
		w.is(echoed(), syscall.ECONNRESET)
		w.is(server.Close(), syscall.ECONNRESET)
	}
}

func TestSecretNeedsTheSameName(t *testing.T) {
	w := overSim(t)
	for _, order := range [][2]*testrig.Device{{w.a, w.b}, {w.b, w.a}} {
		waiting := w.run(order[0], "nfcsec", "secret", "left")
		w.run(order[1], "nfcsec", "secret", "right", "--timeout", "200ms").fails("(timeout)")
		secret := w.run(order[1], "nfcsec", "secret", "left").succeeds()
		if got := waiting.succeeds(); got != secret || len(got) != 65 || strings.Contains(w.a.Log()+w.b.Log(), secret[:16]) {
			t.Errorf("the secrets are %q and %q, or they are in a log", got, secret)
		}
	}
}

func TestWireGuardExample(t *testing.T) {
	w := overSim(t)
	// wg needs an interface, so a stand-in shows what it would be given.
	script := `cd "$(mktemp -d -p .)"; wg() { base64 -d "$6"; }` + "\n" + w.fromDocs("docs/socket.md", "preshared-key")
	if out, _, err := w.run(w.a, "sh", "-c", script).wait(); err == nil || out != "" {
		t.Errorf("with a peer that is not paired, it installed %q and ended with %v", out, err)
	}
	w.run(w.a, "nfcsec", "trust", w.b.ID).succeeds()
	w.run(w.b, "nfcsec", "trust", w.a.ID).succeeds()
	first := w.run(w.a, "sh", "-ec", script)
	if key := w.run(w.b, "sh", "-ec", script).succeeds(); len(key) != 32 || key != first.succeeds() {
		t.Errorf("the key is %x", key)
	}
}

func TestSuiteMismatchTellsBothUsers(t *testing.T) {
	// b accepts the suite that a lists second, and still there is no fallback.
	w := overSimWith(t, []string{"--suite", "noise", "--suite", "nfc-sec-01"}, []string{"--suite", "nfc-sec-01"})
	w.run(w.a, "nfcsec", "connect", "x").tells(`this side has [noise nfc-sec-01] and offers the first, and the peer says "suite refused: offered noise, accepted nfc-sec-01"`)
	w.run(w.b, "nfcsec", "listen", "x").tells("the peer offered noise, and this side has [nfc-sec-01]")
	w.run(w.a, "nfcsec", "-q", "connect", "x", "--timeout", "1ms").fails("suite mismatch")
	if strings.Contains(w.a.Log(), "peer linked") {
		t.Error("the daemons linked")
	}
}

func TestPlainOnOneSideIsExplained(t *testing.T) {
	w := overSimWith(t, []string{"--plain"}, nil)
	w.run(w.a, "nfcsec", "connect", "plain").say("hello")
	w.await(w.b, func(s report.Status) bool { return strings.Contains(s.Adapters[0].Error, "--plain") })
}

func TestTamperingIsNeverACleanEnd(t *testing.T) {
	testrig.Slow(t)
	for suite := range secretLengths {
		for name, tamper := range map[string]func([]byte) []byte{
			"TMN":   func([]byte) []byte { return []byte{nfcsec.SEP(nfcsec.SCH, nfcsec.TypeTmn)} },
			"ERROR": func([]byte) []byte { return []byte("\x1f\x1b[2J\x00") },
			"flip":  func(pdu []byte) []byte { pdu[len(pdu)/2] ^= 1; return pdu },
		} {
			t.Run(suite+" "+name, func(t *testing.T) {
				w := overSim(t, "--suite", suite, noResume)
				client, server := w.open(w.a, w.b, "victim")
				large := 0
				w.field.SetFilter(func(pdu []byte, _ bool) ([][]byte, bool) {
					if len(pdu) > 1000 {
						if large++; large == 3 {
							pdu = tamper(pdu)
						}
					}
					return [][]byte{pdu}, true
				})
				data := testrig.Pattern(5, 50_000)
				sent := testrig.Background(func() error { return testrig.Exchange(client, data, nil) })
				w.is(testrig.Expect(server, data), syscall.ECONNRESET)
				w.is(sent(), syscall.ECONNRESET)
				if strings.Contains(w.b.Log(), "\x1b") {
					t.Error("the peer's text reached the log unquoted")
				}
			})
		}
	}
}

func TestConformancePageNamesRealTests(t *testing.T) {
	w := newWorld(t)
	page, err := os.ReadFile("../docs/conformance.md")
	w.must(err)
	defined := w.launch(w.shell(`grep -rhoE --include='*_test.go' '^func Test\w+' "$ROOT"`)).succeeds()
	for i, word := range strings.Split(string(page), "`") {
		if i%2 == 1 && strings.HasPrefix(word, "Test") && !strings.Contains(defined, " "+word+"\n") {
			t.Errorf("there is no %s", word)
		}
	}
}
