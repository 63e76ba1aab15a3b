package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/socket"
)

// sinceFleets runs a test for each release that has fleets, lists, pair keys, tickets and boards.
func sinceFleets(t *testing.T, test func(t *testing.T, release string)) {
	for _, release := range releases[slices.Index(releases, fleetRelease):] {
		t.Run(release, func(t *testing.T) { test(t, release) })
	}
}

func releaseBin(t *testing.T, release string) string {
	t.Helper()
	return filepath.Join(requireRelease(t, release), "bin")
}

// twoOfRelease starts a world in which both devices are the release, with tickets of their own.
func twoOfRelease(t *testing.T, release string, args ...string) *world {
	w, bin := newWorld(t), releaseBin(t, release)
	w.bin = map[string]string{"a": bin, "b": bin}
	w.env = []string{"XDG_STATE_HOME=" + w.path("tickets")}
	return w.linkOverSim(args, args)
}

// inBothRoles runs a test on two devices of a release. The test upgrades first, and then perhaps second.
func inBothRoles(t *testing.T, test func(w *world, first, second *testrig.Device)) {
	sinceFleets(t, func(t *testing.T, release string) {
		t.Run("today initiates", func(t *testing.T) {
			w := twoOfRelease(t, release)
			test(w, w.a, w.b)
		})
		t.Run("the release initiates", func(t *testing.T) {
			w := twoOfRelease(t, release)
			test(w, w.b, w.a)
		})
	})
}

// upgrade parts the devices, and starts today's daemon on a device's state.
func (w *world) upgrade(d *testrig.Device) {
	w.Helper()
	w.part()
	id := d.ID
	w.must(d.Stop())
	d.Bin = ""
	w.must(d.Start(w.ctx))
	if problems := w.await(d, testrig.Unlinked).Problems; d.ID != id || len(problems) > 0 {
		w.Fatalf("%s was %s, is %s, and reports %q", d.Name, id, d.ID, problems)
	}
}

func (w *world) part() {
	w.field.MoveTo("")
	w.await(w.a, testrig.Unlinked)
	w.await(w.b, testrig.Unlinked)
}

func (w *world) touchAgain() {
	w.field.MoveTo(w.path("b.air"))
	w.await(w.a, testrig.Linked)
	w.await(w.b, testrig.Linked)
}

// trustOf is all that a daemon says of its pairings and fleets.
type trustOf struct {
	Peers  []report.Pairing
	Fleets []report.Fleet
}

func (w *world) trustOf(d *testrig.Device) trustOf {
	w.Helper()
	peers, err := d.Client().TrustedPeers(w.ctx)
	w.must(err)
	fleets, err := d.Client().Fleets(w.ctx)
	w.must(err)
	for i := range fleets {
		fleets[i].Now = time.Time{}
		fleets[i].Due = nil // The release does not say.
	}
	return trustOf{peers, fleets}
}

// upgradeWhole is upgrade, and requires that the device's trust stays as it was.
func (w *world) upgradeWhole(d *testrig.Device) {
	w.Helper()
	w.part()
	before := w.trustOf(d)
	w.upgrade(d)
	if diff := cmp.Diff(before, w.trustOf(d)); diff != "" {
		w.Errorf("the upgrade of %s changed:\n%s", d.Name, diff)
	}
}

// opensOnly requires that a device may open the service ssh on another, which knows it by its name, and no other service.
func (w *world) opensOnly(from, to *testrig.Device) {
	w.Helper()
	client, server := w.open(from, to, "ssh")
	w.must(testrig.Both(client, server, 1, 100))
	if peer := server.Peer(); !peer.Paired || peer.Label != from.Name {
		w.Errorf("%s knows %s as %+v", to.Name, from.Name, peer)
	}
	picky := to.Client()
	picky.Paired = true
	_, _, err := testrig.Open(w.ctx, from.Client(), picky, "private")
	w.refused(err, "not-paired")
}

func TestReleasesFleetGoesOn(t *testing.T) { inBothRoles(t, testFleetGoesOn) }

func testFleetGoesOn(w *world, first, second *testrig.Device) {
	w.launch(w.shell("ssh-keygen -q -t ed25519 -N '' -f fleet")).succeeds()
	sign := func(by *testrig.Device, id, name string) string {
		return w.run(by, "nfcsec", "fleet", "sign", "--key", "fleet", "--name", name, "--allow", "ssh", "--valid", "30d", id).succeeds()
	}
	revoke := func(on *testrig.Device, certificate string) {
		w.run(on, "nfcsec", "fleet", "revoke", "--key", "fleet", certificate).succeeds()
	}
	lost := 0
	revokeLost := func(on *testrig.Device) {
		lost++
		revoke(on, sign(on, fmt.Sprintf("%064x", lost), "lost"))
	}
	awaitSwap := func() {
		for _, d := range []*testrig.Device{first, second} {
			w.await(d, func(report.Status) bool {
				fleet := w.trustOf(d).Fleets[0]
				return fleet.Revocations == lost && fleet.Members == 1
			})
		}
	}
	w.part()
	for _, d := range []*testrig.Device{first, second} {
		w.run(d, "nfcsec", "fleet", "join", sign(d, d.ID, d.Name)).succeeds()
	}
	revokeLost(second)
	w.touchAgain()
	awaitSwap()

	w.upgradeWhole(first)
	// Each side gets a certificate that the other's command has signed, and that the other's daemon has not seen.
	w.run(first, "nfcsec", "fleet", "join", sign(second, first.ID, first.Name)).succeeds()
	certificate := sign(first, second.ID, second.Name)
	w.run(second, "nfcsec", "fleet", "join", certificate).succeeds()
	revokeLost(first)
	revokeLost(second)
	w.touchAgain()
	awaitSwap()
	w.opensOnly(first, second)
	w.opensOnly(second, first)

	revoke(first, certificate)
	w.cut()
	w.await(second, func(report.Status) bool { return w.trustOf(second).Fleets[0].State == "revoked" })
	w.upgradeWhole(second)
}

func TestReleasesListsHold(t *testing.T) {
	inBothRoles(t, func(w *world, first, second *testrig.Device) {
		w.run(first, "nfcsec", "trust", second.ID, "--label", second.Name, "--allow", "ssh,web").succeeds()
		w.run(second, "nfcsec", "trust", first.ID, "--label", first.Name, "--allow", "ssh").succeeds()
		w.upgradeWhole(first)
		w.touchAgain()
		w.opensOnly(first, second)
		w.opensOnly(second, first)
	})
}

// storedPairKeys restarts a daemon, so that its pair keys are on disk, and returns their file.
func (w *world) storedPairKeys(d *testrig.Device) string {
	w.Helper()
	w.must(d.Stop())
	content, err := os.ReadFile(filepath.Join(d.StateDir, "pair-keys.json"))
	w.must(err)
	w.must(d.Start(w.ctx))
	return string(content)
}

func TestReleasesPairKeyIsUsed(t *testing.T) {
	inBothRoles(t, func(w *world, first, second *testrig.Device) {
		_, err := w.a.Client().Trust(w.ctx, w.b.ID, socket.Terms{})
		w.must(err)
		testKeyExchange(w)
		w.part()
		before := w.storedPairKeys(first) + w.storedPairKeys(second)
		for _, d := range []*testrig.Device{first, second} {
			w.upgrade(d)
			w.touchAgain()
			testKeyExchange(w)
		}
		if after := w.storedPairKeys(first) + w.storedPairKeys(second); after != before || strings.Count(after, `"key"`) != 2 {
			w.Errorf("the keys were\n%s\nand are\n%s", before, after)
		}
	})
}

func TestReleaseMakesAPairKeyAndMeets(t *testing.T) {
	inBothRoles(t, func(w *world, first, second *testrig.Device) {
		w.upgrade(first)
		w.touchAgain()
		testKeyExchange(w)
		today := w.run(first, "nfcsec", "meet", "x").say("from today").endInput()
		old := w.run(second, "nfcsec", "meet", "x").say("from the release").endInput()
		if got := today.succeeds() + ", " + old.succeeds(); got != "from the release, from today" {
			w.Errorf("the two read %q", got)
		}
	})
}

// withMixedCommands runs a test in which a sends to b. The test calls retry between its two tries,
// which changes whose commands the devices run.
func withMixedCommands(t *testing.T, test func(w *world, retry func())) {
	sinceFleets(t, func(t *testing.T, release string) {
		old := releaseBin(t, release)
		for name, c := range map[string]struct{ sender, receiver [2]string }{
			"both are upgraded":        {[2]string{old, ""}, [2]string{old, ""}},
			"the sender is upgraded":   {[2]string{old, ""}, [2]string{old, old}},
			"the receiver is upgraded": {[2]string{old, old}, [2]string{old, ""}},
			"the sender is older":      {[2]string{old, old}, [2]string{"", ""}},
			"the receiver is older":    {[2]string{"", ""}, [2]string{old, old}},
		} {
			t.Run(name, func(t *testing.T) {
				w := twoOfRelease(t, release, noResume)
				use := func(try int) {
					for d, bin := range map[*testrig.Device]string{w.a: c.sender[try], w.b: c.receiver[try]} {
						if d.Bin != bin {
							w.upgrade(d)
						}
					}
					w.touchAgain()
				}
				w.must(os.Mkdir(w.path("in"), 0o700))
				use(0)
				test(w, func() { use(1) })
			})
		}
	})
}

func TestReleasesBrokenSendGoesOn(t *testing.T) { withMixedCommands(t, testBrokenSendGoesOn) }

func TestReleasesVerdictIsFetched(t *testing.T) {
	withMixedCommands(t, func(w *world, retry func()) {
		w.writeFile("firmware", "content", 0o600)
		w.writeFile("hook", "#!/bin/sh\necho run >>runs; [ ! -p gate ] || read -r line <gate; echo bad checksum >&2; exit 3", 0o700)
		w.launch(w.shell("mkfifo gate")).succeeds()
		start := func() (receive, send *program) {
			receive = w.run(w.b, "nfcsec", "receive", "--exec", "./hook", "in")
			w.await(w.b, testrig.Offers("files"))
			return receive, w.run(w.a, "nfcsec", "send", "firmware")
		}
		receive, send := start()
		send.tells("program has started")
		w.part()
		send.fails("verdict")
		w.launch(w.shell("echo >gate; rm gate")).succeeds()
		_, _, _ = receive.wait() // It ends once it has stored the verdict.

		retry()
		_, send = start()
		send.fails("bad checksum")
		if runs, err := os.ReadFile(w.path("runs")); string(runs) != "run\n" {
			w.Errorf("the hook's log is %q, %v", runs, err)
		}
	})
}
