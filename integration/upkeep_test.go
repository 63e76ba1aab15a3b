package integration

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// office has no daemon.
var office = &testrig.Device{Socket: "/nonexistent"}

// awaitFleets waits until a device says something of its fleets.
func (w *world) awaitFleets(d *testrig.Device, done func([]report.Fleet) bool) {
	w.Helper()
	w.await(d, func(report.Status) bool {
		fleets, err := d.Client().Fleets(w.ctx)
		w.must(err)
		return done(fleets)
	})
}

func (w *world) wantText(got string, wanted ...string) {
	w.Helper()
	for _, text := range wanted {
		if !strings.Contains(got, text) {
			w.Errorf("%q is missing from:\n%s", text, got)
		}
	}
}

func TestRenewingAndRevokingByTouch(t *testing.T) {
	w := inFleet(t)
	w.awaitFleets(w.a, func(f []report.Fleet) bool { return f[0].Members == 1 })
	w.part()
	w.run(office, "sh", "-c", "nfcsec fleet sign --key fleet-key --name lost --allow all "+strings.Repeat("1", 64)+" >lost.cert").succeeds()
	signing := w.fleetRecipe(office, "--print", "$id", w.b.ID)
	signing.tells("the certificate ends 20")
	signing.succeeds()
	w.run(office, "nfcsec", "fleet", "revoke", "--key", "fleet-key", "lost.cert").fails("--print")

	w.writeFile("empty", "", 0o600)
	w.run(w.a, "nfcsec", "fleet", "carry", "board7.cert", "empty").fails(`"empty": there is no certificate and no revocation`)
	w.run(w.a, "nfcsec", "fleet", "carry", "fleet-key").fails("private key")
	if got := w.run(w.a, "nfcsec", "fleet", "status").succeeds(); strings.Contains(got, "needs") {
		t.Errorf("a command that failed has changed the status:\n%s", got)
	}
	w.fleetRecipe(w.a, "fleet carry").succeeds()
	w.wantText(w.run(w.a, "nfcsec", "fleet", "status").succeeds(), "needs revocations  "+w.b.ID+` "board7"`, "needs its renewal  "+w.b.ID)

	w.touchAgain()
	w.awaitFleets(w.a, func(f []report.Fleet) bool { return f[0].Due == nil })
	w.must(errors.Join(w.b.Stop(), w.b.Start(w.ctx)))
	w.wantText(w.run(w.b, "nfcsec", "fleet", "status").succeeds(), "valid, ends 20", "revocations  1")

	w.writeFile("foreign.cert", testrig.NewOwner(9).Sign(w.b.ID, "foreign", allow.All, 0).String(), 0o600)
	again := w.run(w.a, "nfcsec", "fleet", "carry", "foreign.cert", "board7.cert")
	again.tells("is not in that fleet")
	again.tells(`passed over the certificate of "board7"`)
	again.fails("1 of 2 were refused")
}

func TestJoinAndStatusSayWhereADeviceStands(t *testing.T) {
	w := newWorld(t)
	d, first, second := w.simTarget("d"), testrig.NewOwner(1), testrig.NewOwner(2)
	brief := first.Sign(d.ID, "brief", allow.None, time.Hour)
	w.run(d, "nfcsec", "fleet", "join", brief.String()).succeeds()
	w.wantText(w.run(d, "nfcsec", "status").succeeds(), "WARNING", `certificate, "brief", ends at`)
	w.run(d, "nfcsec", "doctor").prints("WARNING  fleet: this device's certificate")

	join := w.run(d, "nfcsec", "fleet", "join", second.SignAt(d.ID, "early", allow.None, time.Now().Add(48*time.Hour), 0).String())
	join.tells("left the fleet of " + brief.FleetKey().String())
	join.tells("which is in the future")
	join.succeeds()
}

func TestReplacingTheFleetKey(t *testing.T) {
	w := inFleet(t)
	w.must(os.Mkdir(w.path("new"), 0o700))
	w.run(w.a, "sh", "-ec", `ssh-keygen -q -t ed25519 -N '' -f new-key
		nfcsec fleet sign --key new-key --name board7 --allow none `+w.b.ID+` >new/board7.cert`).succeeds()
	w.fleetRecipe(w.b, "cat >rekey")
	w.await(w.b, testrig.Offers("rekey"))
	w.run(w.a, "nfcsec", "send", "--service", "rekey", "new/board7.cert").fails("refused") // Its list is all, but its name is not office.

	w.run(w.a, "sh", "-ec", `nfcsec fleet sign --key fleet-key --name office --allow rekey $(nfcsec id) | nfcsec fleet join -
		nfcsec fleet sign --key new-key --name office --allow rekey $(nfcsec id) | nfcsec fleet join --keep -`).succeeds()
	for i, flags := range []string{"", " --name final.cert"} {
		round := w.fleetRecipe(w.a, "the first round", "nfcsec on-tap", "exec nfcsec on-tap", "--service rekey", "--service rekey"+flags)
		round.prints("board7 is done")
		w.must(round.cmd.Process.Signal(os.Interrupt))
		round.succeeds()
		w.awaitFleets(w.b, func(f []report.Fleet) bool { return len(f) == 2-i })
	}
	newKey := strings.Fields(w.launch(w.shell("ssh-keygen -l -f new-key.pub")).succeeds())[1]
	w.wantText(w.run(w.b, "nfcsec", "fleet", "status").succeeds(), newKey)
}

// The release cannot adopt a certificate, so it stays due. It passes on the revocation of a single
// certificate, and still reads the state that today's daemon has written.
func TestReleaseBesideACarrier(t *testing.T) {
	inBothRoles(t, func(w *world, carrier, old *testrig.Device) {
		key := testrig.NewOwner(1)
		w.upgrade(carrier)
		for _, d := range []*testrig.Device{carrier, old} {
			w.must(d.Client().JoinFleet(w.ctx, key.Sign(d.ID, d.Name, "ssh", 0).String(), false))
		}
		future := key.SignAt(strings.Repeat("1", 64), "early", allow.All, time.Now().Add(48*time.Hour), 0)
		for _, signed := range []string{cert.RevocationLine(key.Revoke(future).Raw), key.Sign(old.ID, "renewed", "ssh", 0).String()} {
			if taken, err := carrier.Client().Carry(w.ctx, signed); !taken {
				w.Fatalf("carrying gave %v", err)
			}
		}
		w.touchAgain()
		w.awaitFleets(old, func(f []report.Fleet) bool { return f[0].Revocations == 1 })
		w.awaitFleets(carrier, func(f []report.Fleet) bool { return len(f[0].Due.Revocations) == 0 && len(f[0].Due.Renewals) == 1 })
		w.opensOnly(carrier, old)

		w.must(carrier.Stop())
		carrier.Bin = old.Bin
		w.must(carrier.Start(w.ctx))
		w.awaitFleets(carrier, func(f []report.Fleet) bool { return f[0].Revocations == 1 && f[0].Members == 1 })
	})
}

func wantCarriedOverTheBus(w *world, root dbus.BusObject, key testrig.Owner) {
	w.Helper()
	id := strings.Repeat("2", 64)
	signed := key.Sign(id, "board", allow.None, 0).String()
	var first, second bool
	var fleets []map[string]dbus.Variant
	w.must(root.Call(manager+"Carry", 0, signed).Store(&first))
	w.must(root.Call(manager+"Carry", 0, signed).Store(&second))
	w.must(root.Call(manager+"GetFleets", 0).Store(&fleets))
	due, _ := fleets[0]["due"].Value().(map[string]map[string]string)
	if !first || second || due["renewals"][id] != "board" {
		w.Errorf("Carry gave %v and %v, and the fleets are %v", first, second, fleets)
	}
}
