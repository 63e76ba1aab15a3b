package board_test

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

var searchSteps = flag.Int("steps", 4, "the length of the sequences in TestSearchOfOwners")

// The kinds of step.
const (
	pairByLabel = "pairing by the label"
	setNetwork  = "set-up of the network"
	setAll      = "set-up"
	resetBoard  = "reset"
	revoke      = "revocation"
	expire      = "expiry"
	powerCut    = "power cut"
)

type step struct {
	kind string
	who  int
}

func allSteps() (steps []step) {
	for who := range actors {
		steps = append(steps, step{pairByLabel, who}, step{setNetwork, who}, step{setAll, who}, step{resetBoard, who})
	}
	return append(steps, step{revoke, owner}, step{revoke, member}, step{revoke, installer}, step{kind: expire}, step{kind: powerCut})
}

// A prefix is the first sequence that has led to one stored state.
type prefix struct {
	model model
	board boardtest.Snapshot
	key   string
	story string
}

// A world is a real board, and the actors' laptops.
type world struct {
	t           *testing.T
	board       *boardtest.Board
	laptops     [actors]*boardtest.Laptop
	saved       [actors]string // each laptop's first state
	fresh       [actors]bool   // the laptop has been loaded since the board was restored
	touching    int
	revocations [actors]cert.Revocation
	expired     atomic.Bool
}

func newWorld(t *testing.T, noLabel bool) *world {
	w := &world{t: t, board: boardtest.NewBoard(t)}
	w.board.Clock = func() time.Time {
		if w.expired.Load() {
			return time.Now().Add(48 * time.Hour)
		}
		return time.Now()
	}
	fleet := testrig.NewOwner(1)
	w.board.Join(fleet.Sign(w.board.ID, "board", allow.None, 0))
	lists := map[int]allow.List{owner: allow.None, member: plan.Service, installer: plan.NetworkService}
	for who, name := range actorNames {
		l := boardtest.NewLaptop(t, name)
		if lists[who] != "" {
			certificate := fleet.Sign(l.ID, name, lists[who], 24*time.Hour)
			l.Join(certificate)
			w.revocations[who] = fleet.Revoke(certificate)
		}
		w.laptops[who], w.saved[who] = l, l.Save()
		l.Load(w.saved[who])
	}
	state := w.board.Stored()
	state.NoLabel = noLabel
	w.board.Write(board.StateFile, string(state.Encode()))
	return w
}

func (w *world) restore(p prefix) {
	w.expired.Store(p.model.expired)
	w.board.Restore(p.board)
	w.fresh, w.touching = [actors]bool{}, nobody
}

func (w *world) touch(who int) *boardtest.Laptop {
	l := w.laptops[who]
	if !w.fresh[who] {
		l.Load(w.saved[who])
		w.fresh[who] = true
	}
	if w.touching != who {
		l.Touch(w.board)
		w.touching = who
	}
	return l
}

func (w *world) take(s step) (err error) {
	switch s.kind {
	case pairByLabel:
		err = w.touch(s.who).PairByLabel()
	case setNetwork:
		_, err = w.touch(s.who).SetUp(plan.Settings{Country: "DE", Network: []byte(boardtest.OpenNetwork)})
	case setAll:
		settings := w.laptops[s.who].Settings()
		settings.Network, settings.Password = []byte(boardtest.OpenNetwork), ""
		_, err = w.touch(s.who).SetUp(settings)
	case resetBoard:
		err = w.touch(s.who).ResetBoard()
	case revoke:
		err = w.board.Revoke(w.revocations[s.who])
	case expire:
		w.expired.Store(true)
	case powerCut:
		w.board.PowerCut()
		w.touching = nobody
	}
	return err
}

// checkStored compares what the board has stored with the model, and returns a key that is the same
// for equal states. The key leaves out random keys, times, and which members the board has met.
func (w *world) checkStored(m model, story string) string {
	state, system := w.board.Stored(), w.board.System()
	fleets, err := w.board.Client.Fleets(w.t.Context())
	must(w.t, err)
	got := m
	got.inFleet, got.hasNetwork = len(fleets) > 0, len(system.Networks) > 0
	got.owner, got.keys, got.earlierOwners = nobody, nobody, state.EarlierOwners
	peers, lists := w.board.Trusted(), map[int]string{}
	for who, l := range w.laptops {
		peer, known := peers[l.ID]
		got.paired[who] = known && peer.Owner == ""
		if got.paired[who] {
			lists[who] = peer.Allow
		}
		if state.Owner == l.ID {
			got.owner = who
		}
		if strings.Contains(system.Keys, l.Key) {
			got.keys = who
		}
	}
	if got != m {
		w.t.Fatalf("against the table, after%s\nthe board is %+v\nand not     %+v", story, got, m)
	}
	return fmt.Sprint(m, state, system.Networks, system.SSHRuns, system.HostKey == "", lists)
}

// checkTable has each actor ask for its rights, in ways that change nothing.
func (w *world) checkTable(m model, story string) {
	for who, name := range actorNames {
		h := hello(w.t, w.touch(who))
		got := [3]bool{h.Trusted, h.Trusted && !h.NetworkOnly}
		if h.Trusted {
			_, err := w.touch(who).Ask(plan.Request{Action: plan.PreviewReset})
			got[2] = err == nil
		}
		network, logins, reset := m.may(who)
		if got != [3]bool{network, logins, reset} {
			w.t.Fatalf("against the table, after%s\nthe %s has the rights %v", story, name, got)
		}
	}
}

// extend takes every step from one prefix, and adds the states that are new to next.
func (w *world) extend(p prefix, seen map[string]bool, next map[string]prefix) {
	w.restore(p)
	for _, s := range allSteps() {
		if s.who == buyer && p.model.buyerIsLikeCourier() {
			continue // The courier's same step stands for this one.
		}
		story := fmt.Sprintf("%s %s (%s);", p.story, s.kind, actorNames[s.who])
		m, accepted := p.model.after(s)
		err := w.take(s)
		if accepted != (err == nil) {
			w.t.Fatalf("against the table, after%s\nthe last step gave %v", story, err)
		}
		key := w.checkStored(m, story)
		if !seen[key] {
			seen[key] = true
			w.checkTable(m, story)
			next[key] = prefix{m, w.board.Snapshot(), key, story}
		}
		if key != p.key {
			w.restore(p)
		}
	}
}

// Sequences that reach the same stored state go on as one, from a copy of that state.
func TestSearchOfOwners(t *testing.T) {
	steps := *searchSteps
	if testing.Short() {
		steps = 2
	}
	for _, noLabel := range []bool{false, true} {
		t.Run(fmt.Sprint("no-label=", noLabel), func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, noLabel)
			first := prefix{model: model{noLabel: noLabel, inFleet: true, owner: nobody, keys: nobody}}
			first.key = w.checkStored(first.model, "")
			first.board = w.board.Snapshot()
			seen, level := map[string]bool{first.key: true}, map[string]prefix{first.key: first}
			for range steps {
				next := map[string]prefix{}
				for _, key := range slices.Sorted(maps.Keys(level)) {
					w.extend(level[key], seen, next)
				}
				level = next
			}
			t.Logf("every sequence of %d out of %d steps reaches one of %d states", steps, len(allSteps()), len(seen))
		})
	}
}
