package integration

import (
	"bufio"
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

// standInBoard answers one set-up in place of the service, and returns the settings that it was sent.
func (w *world) standInBoard(d *testrig.Device) (wait func() plan.Settings) {
	l, err := d.Client().Listen(w.ctx, plan.Service)
	w.must(err)
	var request plan.Request
	hostKey := string(ssh.MarshalAuthorizedKey(testrig.NewOwner(1).Key.PublicKey()))
	served := testrig.Background(func() error {
		defer l.Close()
		for request.Action == "" {
			conn, err := l.AcceptConn()
			if err != nil {
				return err
			}
			_ = plan.Write(conn, plan.Hello{Version: plan.Version, Trusted: true}) // The laptop may hang up after this.
			if request, err = plan.Read[plan.Request](plan.NewReader(conn)); err == nil {
				_ = plan.Write(conn, plan.Event{Result: &plan.Result{User: "pi", Addresses: []string{"192.0.2.7"}, HostKey: hostKey}})
			}
			conn.Close()
		}
		return nil
	})
	return func() plan.Settings { w.must(served()); return request.Settings }
}

func TestSetUpReachesOnlyTheBoardOfTheLabel(t *testing.T) {
	w := overSim(t)
	code, key := setupcode.New(), strings.TrimSpace(string(ssh.MarshalAuthorizedKey(testrig.NewOwner(2).Key.PublicKey())))
	w.writeFile("key.pub", "\ufeff"+key+"\r\n", 0o600)
	settings := func(id string) {
		w.writeFile("settings", "\ufefflabel = '"+setupcode.NewLabel(code, id).Text()+"'\r\nnetwork = 'a;\"\\ 📶'\r\npassword = \"p\\tq'; \\\\ 📶\"\r\nssh_key = 'key.pub'\r\ncountry = 'de'\r\n", 0o600)
	}
	received := w.standInBoard(w.b)
	settings(strings.Repeat("7", 64)) // The device that touches has read this label.
	posed := w.run(w.a, "nfcsec-provision", "set-up", "--settings", "settings").endInput()
	posed.tells("it is not the board of this setup label")
	if w.must(posed.cmd.Process.Kill()); strings.Contains(w.b.Log(), "channel opened") {
		t.Error("a device with another ID was sent something")
	}

	settings(w.b.ID)
	w.run(w.a, "nfcsec-provision", "set-up", "--settings", "settings", "--dns", "192.0.2.1").endInput().fails("is older, and lacks --dns")
	if out := w.run(w.a, "nfcsec-provision", "set-up", "--settings", "settings", "--country", "fr").endInput().succeeds(); !strings.Contains(out, "ssh pi@192.0.2.7") {
		t.Errorf("it printed %q", out)
	}
	if got, want := received(), (plan.Settings{Country: "FR", Network: []byte(`a;"\ 📶`), Password: "p\tq'; \\ 📶", Keys: []string{key}}); !reflect.DeepEqual(got, want) {
		t.Errorf("the board got %+v", got)
	}
	if peers, _ := w.a.Client().TrustedPeers(w.ctx); len(peers) != 1 || peers[0].Allow != "none" {
		t.Errorf("the laptop trusts %+v", peers)
	}
}

func TestSetUpRefusesMistakesBeforeTheTouch(t *testing.T) {
	w := newWorld(t)
	label := setupcode.NewLabel(setupcode.New(), "id").Text()
	for content, want := range map[string]string{
		"label = ''\nnetwork = 'x'":           "an empty label",
		"host_name = ''\nnetwork = 'x'":       "an empty host_name",
		"country = ' '\nnetwork = 'x'":        "an empty country",
		"network = ''\ncountry = 'DE'":        "an empty network",
		"ssh_key = []\nnetwork = 'x'":         "an empty ssh_key",
		"ssh_key = ''\nnetwork = 'x'":         "an empty ssh_key",
		"ssid = 'x'":                          "line 1: unknown key",
		"network = Home":                      "straight quotes",
		"network = 'a'\nnetwork = 'b'":        `line 2: "network" is set twice`,
		"network = 'a'\npassword = 'sEcReT'":  "the password has 6 bytes",
		"network = 'a'\npassword = 12345678":  "line 2: bad value for password",
		"label = '" + label[:29] + "'":        "bare setup code",
		"label = '" + label[1:] + "'":         "39 letters and digits",
		"ssh_key = 'settings'":                "line 1 is no public ssh key",
		"country = 'Germany'":                 "give its two letters",
		"label = '" + label + "'\npeer = 'x'": "both a setup label and a peer",
		"wired = 'yes'":                       "bad value for wired",
		"wired = true\nnetwork = 'x'":         "both wired and",
		"wired = true\naddress = '192.0.2.7'": "the length of its prefix",
		"wired = true\ndns = []":              "an empty dns",
		"network = 'x'\nidentity = 'robin'":   "--ca-file and --server-name",
		"network = 'x'\nca_file = 'settings'": "no certificate in it",
		"# nothing":                           "has no settings",
	} {
		w.writeFile("settings", content, 0o600)
		out, said, err := w.provision("set-up", "--json", "--socket", w.path("no-daemon"), "--settings", "settings").wait()
		if err == nil || !strings.Contains(said, want) || !strings.Contains(out, `"code":"bad-request"`) || strings.Contains(out+said, "sEcReT") {
			t.Errorf("%q gave %s%s", content, out, said)
		}
	}
}

// The test works the example out by the page's rules, and then asks the product.
func TestSetupLabelOfTheManual(t *testing.T) {
	const alphabet = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
	example := strings.Join(strings.Fields(newWorld(t).fromDocs("docs/provision.md", "label check")), " ")
	words := strings.Fields(example)
	id, secret, printed := words[1], words[3], words[len(words)-1]
	letters := func(part, text string, n int) (result string) {
		sum := sha256.Sum256([]byte(text))
		for _, b := range sum[:n] {
			result += string(alphabet[b%32])
		}
		if row := fmt.Sprintf("%s %x %s ", part, sum[:n], result); !strings.Contains(example, row) {
			t.Errorf("the example lacks the row %q", row)
		}
		return result
	}
	text := secret + letters("code check", "nfcsecd/1 setup code "+secret, 4)
	text += letters("pin", "nfcsecd/1 label pin "+id, 14)
	text += letters("label check", "nfcsecd/1 label check "+text, 2)
	label, err := setupcode.ParseLabel(text)
	if err != nil || !label.Pins(id) || label.Text() != printed {
		t.Errorf("%s is not the setup label %s of %s: %v", text, printed, id, err)
	}
}

func TestSetUpMessagesOfTheManual(t *testing.T) {
	w, board, laptop := newWorld(t), boardtest.NewBoard(t), boardtest.NewLaptop(t, "laptop")
	laptop.Touch(board)
	pairing, err := net.Dial("unix", laptop.Client.Path)
	w.must(err)
	defer pairing.Close()
	fmt.Fprintf(pairing, "PAIR setup-code allow=none peer=%s\n%s\n", board.ID, board.Label.Text()[:29])
	if reply, err := bufio.NewReader(pairing).ReadString('\n'); !strings.HasPrefix(reply, "OK") {
		t.Fatalf("the pairing gave %q, %v", reply, err)
	}
	conn, err := laptop.Client.Connect(w.ctx, "provision")
	w.must(err)
	defer conn.Close()
	in := bufio.NewReader(conn)
	for row := range strings.Lines(w.fromDocs("docs/provision.md", `"ticket"`)) {
		if line, ours := strings.CutPrefix(row, "client  "); ours {
			_, err := io.WriteString(conn, line)
			w.must(err)
			continue
		}
		start, end, _ := strings.Cut(strings.TrimPrefix(row, "board   "), "…")
		if got, err := in.ReadString('\n'); !strings.HasPrefix(got, start) || !strings.HasSuffix(got, end) {
			t.Fatalf("the board wrote %q, %v, and the page has %q", got, err, row)
		}
	}
	w.must(testrig.Expect(in, nil))
}

// newBoard returns a laptop that touches a new board, and writes the files label, key.pub and ca.pem.
func (w *world) newBoard(traits boardtest.Traits) (*boardtest.Board, *boardtest.Laptop) {
	board, laptop := boardtest.NewBoard(w), boardtest.NewLaptop(w, "laptop")
	board.SetTraits(traits)
	laptop.Touch(board)
	w.writeFile("label", board.Label.Text(), 0o600)
	w.writeFile("key.pub", laptop.Key, 0o600)
	w.writeFile("ca.pem", boardtest.OfficeCA, 0o600)
	return board, laptop
}

func setUpNewBoard(laptop *boardtest.Laptop, more ...string) []string {
	return append([]string{"set-up", "--socket", laptop.Client.Path, "--label-file", "label", "--ssh-key", "key.pub"}, more...)
}

func TestSetUpAsksForWhatIsNeeded(t *testing.T) {
	for want, c := range map[string]struct {
		traits   boardtest.Traits
		dialogue []string
	}{
		"ssh admin@" + boardtest.WiredAddress: {boardtest.Traits{Cable: true}, []string{"has a cable", "y"}},
		"ssh admin@192.0.2.20": {boardtest.Traits{Cable: true, NoDHCP: true}, []string{
			"has a cable", "y", "A fixed address", "192.0.2.20", "A fixed address", "192.0.2.20/24", "The gateway", boardtest.Gateway, "The DNS servers", "192.0.2.1, 192.0.2.2",
		}},
		"ssh admin@" + boardtest.Address: {boardtest.Traits{Cable: true}, []string{
			"has a cable", "n", "The country", "de", "or its name:", "office", "or its name:", "#Office",
			"Your user name", "robin", "network's CA:", "ca.pem", "network's server:", "example.com", "The password of", "wrong", "The password of", boardtest.Password,
		}},
	} {
		t.Run(want, func(t *testing.T) {
			w := newWorld(t)
			_, laptop := w.newBoard(c.traits)
			typist := w.shell(`exec ` + python + ` "$ROOT/integration/testdata/system/typist.py" "$@"`)
			typist.Args = slices.Concat(typist.Args, []string{"-"}, c.dialogue, []string{"--", "nfcsec-provision"}, setUpNewBoard(laptop))
			if shown := w.launch(typist).succeeds(); !strings.Contains(shown, want+"\n") || strings.Contains(shown, boardtest.Password) {
				t.Errorf("the terminal showed:\n%s", shown)
			}
		})
	}
}

func TestSetUpReportsWhatTheBoardHasChecked(t *testing.T) {
	w := newWorld(t)
	board, laptop := w.newBoard(boardtest.Traits{InMemory: true, Behind: time.Hour})
	board.UseRealSSHD("Port 2222\n")
	offer, err := board.Client.Listen(w.ctx, "ssh")
	w.must(err)
	defer offer.Close()
	w.writeFile("settings", w.fromDocs("docs/provision.md", "ca_file"), 0o600)
	out := w.provision(setUpNewBoard(laptop, "--json", "--settings", "settings", "--country", "DE", "--host-name", "sensor")...).succeeds()
	for _, want := range []string{
		`"command":"ssh -p 2222 admin@192.0.2.20"`, `connect ssh --peer %h' admin@sensor"`,
		`"code":"password-login"`, `"code":"not-lasting"`, "clock was behind",
	} {
		if !strings.Contains(out, want) {
			t.Errorf("%s lacks %s", out, want)
		}
	}
}

func TestSetUpEndsOnABoardThatCannotStore(t *testing.T) {
	w := newWorld(t)
	board, laptop := w.newBoard(boardtest.Traits{ReadOnly: true})
	w.provision(setUpNewBoard(laptop, "--wired")...).fails("its card is read-only or full")
	board.SetTraits(boardtest.Traits{})
	w.must(os.RemoveAll(board.StateDir))
	w.writeFile("not a folder", "", 0o600)
	w.must(os.Symlink(w.path("not a folder"), board.StateDir))
	w.provision(setUpNewBoard(laptop, "--wired")...).fails("its card may be read-only or full")
}
