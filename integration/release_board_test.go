package integration

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"
	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
)

// serveBoard links the laptop a with the board b, and runs today's service on the folder image.
func (w *world) serveBoard() *boardtest.Machine {
	w.writeFile("key.pub", string(ssh.MarshalAuthorizedKey(testrig.NewOwner(2).Key.PublicKey())), 0o600)
	w.linkOverSim(nil, nil)
	machine := boardtest.NewMachine(w.TB, w.path("image"))
	machine.Serve(w.b.Client())
	return machine
}

// setUpWith runs the set-up of the programs in a folder, with a settings file.
func (w *world) setUpWith(bin string, d *testrig.Device, settings string) *program {
	w.writeFile("settings", settings, 0o600)
	return w.run(d, filepath.Join(bin, "nfcsec-provision"), "set-up", "--json", "--settings", "settings").endInput()
}

// everySetting has each key of the settings file, but label and peer.
const everySetting = `
country = "DE"
network = "Home"
password = "correct horse"
hidden = false
host_name = "door"
ssh_key = ["key.pub"]
`

// A release's service runs only as root on a board, so -record does not write board.txtar. Copy its
// files from a board that was prepared with --user admin and set up with --host-name sensor.
func TestReleasesBoardKnowsItsOwner(t *testing.T) {
	sinceFleets(t, func(t *testing.T, release string) {
		w := newWorld(t)
		stored, err := txtar.ParseFile(filepath.Join("testdata/release", release, "board.txtar"))
		w.must(err)
		for _, file := range stored.Files {
			w.must(os.MkdirAll(filepath.Dir(w.path(file.Name)), 0o700))
			w.writeFile(file.Name, string(file.Data), 0o600)
		}
		printed, err := os.ReadFile(w.path("label"))
		w.must(err)
		withLabel := "label = '" + strings.TrimSpace(string(printed)) + "'" + everySetting
		machine := w.serveBoard()
		w.setUpWith("", w.a, "peer = 'sensor'\nhost_name = 'gate'").succeeds()
		if state := machine.Stored(); state.Owner != w.a.ID || state.Country != "DE" || machine.System().HostName != "gate" {
			t.Fatalf("the board has %+v and %+v", state, machine.System())
		}

		w.part()
		buyer := w.start("buyer", "--role", "initiator", "--transport", "sim:"+w.path("b.air"))
		w.setUpWith("", buyer, withLabel).fails("already has an owner")
		w.must(buyer.Stop())
		w.touchAgain()
		w.run(w.a, "nfcsec-provision", "reset", "--peer", "sensor").say("y\n").succeeds()
		w.part()
		w.must(buyer.Start(w.ctx))
		w.setUpWith("", buyer, withLabel).succeeds()
		if state := machine.Stored(); state.Owner != buyer.ID {
			t.Errorf("the board has %+v", state)
		}
	})
}

func TestReleasesLaptopSetsUpTodaysBoard(t *testing.T) {
	sinceFleets(t, func(t *testing.T, release string) {
		w, bin := newWorld(t), releaseBin(t, release)
		w.newImage("image")
		boardtest.NewMachine(t, w.path("image"))
		prepare := exec.CommandContext(w.ctx, filepath.Join(bin, "nfcsec-provision"), "prepare", "--json", "--user", boardtest.User, "image")
		var m manifest
		w.must(json.Unmarshal([]byte(w.launch(prepare).succeeds()), &m))
		w.must(os.Rename(w.path("image/var/lib/nfcsec"), w.path("b")))
		w.bin = map[string]string{"a": bin}
		machine := w.serveBoard()

		withLabel := "label = '" + m.Label + "'" + everySetting
		if out, _, _ := w.setUpWith(bin, w.a, strings.Replace(withLabel, "correct", "wrong", 1)).wait(); !strings.Contains(out, `"code":"wrong-password"`) {
			t.Errorf("with a wrong password it printed %s", out)
		}
		out := w.setUpWith(bin, w.a, withLabel).succeeds()
		if !strings.Contains(out, boardtest.Address) || w.b.ID != m.ID || machine.Stored().Owner != w.a.ID || machine.System().HostName != "door" {
			t.Errorf("it printed %s, and the board has %+v", out, machine.Stored())
		}
		w.run(w.a, filepath.Join(bin, "nfcsec-provision"), "reset", "--peer", "door").say("y\n").succeeds()
		if state := machine.Stored(); state.Owner != "" {
			t.Errorf("after a reset the board has %+v", state)
		}
	})
}
