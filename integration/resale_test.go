package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

// ownedBoard returns a wired board called sensor, and a function that runs its owner's reset.
func (w *world) ownedBoard() (*boardtest.Board, *boardtest.Laptop, func(answer string) *program) {
	b, seller := w.newBoard(boardtest.Traits{Cable: true})
	w.provision(setUpNewBoard(seller, "--wired", "--host-name", "sensor")...).succeeds()
	reset := func(answer string) *program {
		return w.launch(w.shell("nfcsec-provision reset --peer sensor --socket " + seller.Client.Path)).say(answer).endInput()
	}
	return b, seller, reset
}

func TestResale(t *testing.T) {
	w := newWorld(t)
	b, seller, reset := w.ownedBoard()
	b.Write("etc/ssh/sshd_config", "PasswordAuthentication no\nTrustedUserCAKeys /etc/seller\n")
	reset("").fails("a reset cannot remove sshd's TrustedUserCAKeys")
	if b.Stored().Owner != seller.ID {
		t.Fatal("the board was reset without a yes")
	}
	reset("y\n").succeeds()
	if len(seller.Trusted()) > 0 {
		t.Errorf("the seller still trusts %v", seller.Trusted())
	}

	buyer := boardtest.NewLaptop(t, "buyer")
	buyer.Touch(b)
	out, said, err := w.provision(setUpNewBoard(buyer, "--wired", "--json")...).wait()
	if err != nil || !strings.Contains(out, `"earlier_owners":1`) || !strings.Contains(said, "may still get in by sshd's TrustedUserCAKeys") {
		t.Errorf("the buyer got %v: %s%s", err, out, said)
	}
}

func TestResetPrintsTheSetupLabelOfANewIdentity(t *testing.T) {
	w := newWorld(t)
	b, _, reset := w.ownedBoard()
	state := b.Stored()
	state.LabelPins = strings.Repeat("7", 64)
	b.Write(board.StateFile, string(state.Encode()))
	_, said, err := reset("y\n").wait()
	code, _ := setupcode.Parse(b.Label.Reveal())
	if err != nil || !strings.Contains(said, setupcode.NewLabel(code, b.ID).Text()) {
		t.Errorf("got %v: %s", err, said)
	}
}

func TestResetThatCannotBeStoredChangesNothing(t *testing.T) {
	w := newWorld(t)
	b, seller, reset := w.ownedBoard()
	before := b.System()
	w.must(os.MkdirAll(filepath.Join(b.Root, board.ResetFile+".new", "in the way"), 0o700))
	reset("y\n").fails("nothing was reset")
	if b.System().Keys != before.Keys || b.Stored().Owner != seller.ID || len(seller.Trusted()) != 1 {
		t.Errorf("the board has %+v, and the seller trusts %v", b.System(), seller.Trusted())
	}
}
