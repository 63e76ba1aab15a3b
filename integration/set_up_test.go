package integration

import (
	"bufio"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

// newImage makes a root file system with all that prepare looks for, which was booted once.
func (w *world) newImage(name string) {
	w.launch(w.shell(`mkdir ` + name + `; cd ` + name + `
		mkdir -p etc/ssh usr/sbin usr/lib/firmware usr/lib/systemd/system var/lib/nfcsec
		touch etc/os-release etc/ssh/ssh_host_ed25519_key var/lib/nfcsec/pair-keys.json usr/sbin/{sshd,wpa_supplicant} usr/lib/firmware/regulatory.db \
			usr/lib/systemd/system/{nfcsecd,nfcsec-provision,NetworkManager}.service
		echo 0123456789abcdef0123456789abcdef >etc/machine-id
		echo 'pi:x:1000:1000::/home/pi:/bin/bash' >etc/passwd`)).succeeds()
}

type manifest struct{ ID, Label, Certificate string }

func (w *world) provision(args ...string) *program {
	return w.launch(exec.CommandContext(w.ctx, "nfcsec-provision", args...)).endInput()
}

func (w *world) prepare(args ...string) (m manifest) {
	w.Helper()
	w.must(json.Unmarshal([]byte(w.provision(append([]string{"prepare", "--json"}, args...)...).succeeds()), &m))
	return m
}

func TestPrepare(t *testing.T) {
	w := newWorld(t)
	w.provision("prepare", "nowhere").fails("name the folder at which the image is mounted")
	w.provision("prepare", ".").fails("is no root file system")
	w.newImage("image")
	w.provision("prepare", "image", "--user", "nobody").fails(`no user "nobody"`)
	w.provision("prepare", "image", "--key", "missing", "--name", "x").fails("the image is unchanged")
	w.launch(w.shell(`test -e image/etc/ssh/ssh_host_ed25519_key; ssh-keygen -q -t ed25519 -N '' -f owner`)).succeeds()

	first, second := w.prepare("image"), w.prepare("image", "--key", "owner", "--name", "sensor-7", "--draw", "label.svg")
	label, err := setupcode.ParseLabel(second.Label)
	if w.must(err); !label.Pins(second.ID) || label.Pins(first.ID) || first.Label[:24] == second.Label[:24] {
		t.Errorf("the two runs gave %v and %v", first, second)
	}
	w.launch(w.shell(`cd image; test ! -s etc/machine-id; test ! -e etc/ssh/ssh_host_ed25519_key; test ! -e var/lib/nfcsec/pair-keys.json
		test -L etc/systemd/system/multi-user.target.wants/nfcsec-provision.service
		test "$(stat -c %a var/lib/nfcsec-provision/setup-code)" = 600`)).succeeds()
	board := testrig.NewDevice(w.dir, "board", "--transport", "sim:"+w.path("air"), "--role", "target")
	board.StateDir = w.path("image/var/lib/nfcsec")
	w.must(board.Start(w.ctx))
	if fleets, _ := board.Client().Fleets(w.ctx); board.ID != second.ID || len(fleets) != 1 || fleets[0].Name != "sensor-7" || fleets[0].Allow != "none" {
		t.Errorf("the board is %s, in %+v", board.ID, fleets)
	}
	w.provision("prepare", "image").fails("an nfcsecd is using the image's identity")
	w.must(board.Stop())
	if scanned := w.launch(w.shell(`rsvg-convert -z 4 label.svg >label.png; zbarimg -q --raw --nodbus label.png`)).succeeds(); scanned != second.Label+"\n" {
		t.Errorf("the QR code reads %q", scanned)
	}
	w.must(os.Remove(w.path("image/usr/sbin/sshd")))
	w.provision("prepare", "image").fails("the image lacks openssh-server")
}

func TestPrepareWithoutASetupLabel(t *testing.T) {
	w := newWorld(t)
	w.newImage("image")
	w.provision("prepare", "image", "--no-label").fails("give --key and --name too")
	w.launch(w.shell(`ssh-keygen -q -t ed25519 -N '' -f fleet
		nfcsec-provision prepare image --key fleet --name door7 --draw label.svg; grep '>door7<' label.svg`)).succeeds()
	fingerprint := strings.Fields(w.launch(w.shell(`ssh-keygen -l -f fleet.pub`)).succeeds())[1]
	out := w.provision("prepare", "image", "--json", "--no-label", "--key", "fleet", "--name", "door7").succeeds()
	if strings.Contains(out, `"label"`) || !strings.Contains(out, `"name":"door7","fleet_key":"`+fingerprint+`"`) {
		t.Errorf("the manifest is %s", out)
	}
	w.launch(w.shell(`cd image/var/lib/nfcsec-provision; test ! -e setup-code; grep '"no_label": true' state.json`)).succeeds()
}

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
