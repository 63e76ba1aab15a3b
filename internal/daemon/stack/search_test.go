package stack_test

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// The search runs short scripts on two whole stacks, with events at chosen packet
// boundaries. search_world_test.go and search_second_test.go have the events,
// search_scripts_test.go the scripts, and search_spy_test.go the checks on what is sealed.

var sampledPairs = flag.Int("pairs", 60, "how many pairs of events to try for each script and suite; 0 means all")

// Under -short, each script and suite gets so many single events and pairs.
const shortSingles, shortPairs = 12, 6

// A step is an event, and the number of packets that are sent before it.
type step struct {
	boundary int
	event    event
}

func (s step) String() string { return fmt.Sprintf("%s at packet %d", eventNames[s.event], s.boundary) }

// A trial is a script, on devices with a suite.
type trial struct {
	script         script
	suite          string
	version1       bool // both greetings are changed to version 1, which has no confirmation of delivery
	lieOfA, lieOfB lie
}

func (tr trial) lies() bool {
	return tr.lieOfA.greeting != nil || tr.lieOfA.packet != nil || tr.lieOfB.greeting != nil || tr.lieOfB.packet != nil
}

// run returns the faults that a schedule shows, and how many boundaries it had.
func (tr trial) run(t *testing.T, schedule ...step) (faults []string, boundaries int) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, tr, schedule)
		faults, boundaries = w.run()
	})
	return faults, boundaries
}

// stepsFrom returns every event at every boundary from first up to count.
func stepsFrom(first, count int) (steps []step) {
	for boundary := first; boundary < count; boundary++ {
		for e := range eventCount {
			steps = append(steps, step{boundary, e})
		}
	}
	return steps
}

// sample returns up to n steps. The test's name seeds the choice, so that each script gets other events.
func sample(t *testing.T, steps []step, n int) []step {
	random := rand.New(rand.NewChaCha8(sha256.Sum256([]byte(t.Name()))))
	random.Shuffle(len(steps), func(i, j int) { steps[i], steps[j] = steps[j], steps[i] })
	return steps[:min(n, len(steps))]
}

func (tr trial) search(t *testing.T) {
	check := func(schedule ...step) int {
		faults, boundaries := tr.run(t, schedule...)
		if len(faults) > 0 {
			t.Fatalf("with %v:\n%s", schedule, strings.Join(faults, "\n"))
		}
		return boundaries
	}
	singles := stepsFrom(0, check())
	if testing.Short() {
		singles = sample(t, singles, shortSingles)
	}
	var pairs [][]step
	for _, first := range singles {
		// The first event changes how many packets there are, and so where the second can be.
		for _, second := range stepsFrom(first.boundary, check(first)) {
			if second.boundary > first.boundary || second.event > first.event {
				pairs = append(pairs, []step{first, second})
			}
		}
	}
	possible := len(pairs)
	if *sampledPairs > 0 {
		rand.New(rand.NewPCG(12, 0)).Shuffle(possible, func(i, j int) { pairs[i], pairs[j] = pairs[j], pairs[i] })
		pairs = pairs[:min(possible, testrig.Rounds(*sampledPairs, shortPairs))]
	}
	for _, pair := range pairs {
		check(pair...)
	}
	t.Logf("%d single events, and %d of %d pairs", len(singles), len(pairs), possible)
}

// searchAfter tries an event at every boundary after a first step.
func (tr trial) searchAfter(t *testing.T, first step, e event) {
	_, boundaries := tr.run(t, first)
	for boundary := first.boundary + 1; boundary < boundaries; boundary++ {
		second := step{boundary, e}
		if faults, _ := tr.run(t, first, second); len(faults) > 0 {
			t.Errorf("with %v:\n%s", second, strings.Join(faults, "\n"))
		}
	}
}

func TestSearch(t *testing.T) {
	for name, script := range scripts {
		for _, suite := range []string{"noise", "nfc-sec-01"} {
			if script.needsIdentity && suite != "noise" {
				continue
			}
			t.Run(name+" "+suite, func(t *testing.T) {
				t.Parallel()
				trial{script: script, suite: suite}.search(t)
			})
		}
	}
}

// TestSearchOfBriefTouches is the part of the search that finds a stale offer soonest. A test in
// package integration runs it on a build without the cure, and so needs every fault that it finds.
func TestSearchOfBriefTouches(t *testing.T) {
	tr := trial{script: scripts["long request"], suite: "noise"}
	_, boundaries := tr.run(t)
	for _, s := range stepsFrom(0, boundaries) {
		if s.event != briefTouchFromA && s.event != briefTouchFromB {
			continue
		}
		if faults, _ := tr.run(t, s); len(faults) > 0 {
			t.Errorf("with %v:\n%s", s, strings.Join(faults, "\n"))
		}
	}
}

// showsFalseSuccess tries each pair of boundaries for losing b's frames and for killing
// b's program.
func (tr trial) showsFalseSuccess(t *testing.T) bool {
	_, boundaries := tr.run(t)
	for lost := boundaries - 1; lost >= 0; lost-- {
		for killed := boundaries - 1; killed >= 0; killed-- {
			schedule := []step{{lost, loseFromB}, {killed, killProgramB}}
			slices.SortFunc(schedule, func(a, b step) int { return a.boundary - b.boundary })
			if faults, _ := tr.run(t, schedule...); strings.Contains(fmt.Sprint(faults), falseSuccess) {
				return true
			}
		}
	}
	return false
}

func TestSearchFindsFalseSuccessWithoutConfirmation(t *testing.T) {
	testrig.Slow(t)
	// The order of goroutines within one instant decides which frames share a packet, so
	// the boundaries differ between runs. In lock step only three pairs show the fault,
	// and one pass can miss them all.
	const passes = 8
	for _, suite := range []string{"noise", "nfc-sec-01"} {
		t.Run(suite, func(t *testing.T) {
			t.Parallel()
			for range passes {
				if (trial{script: scripts["half-close"], suite: suite, version1: true}).showsFalseSuccess(t) {
					return
				}
			}
			t.Error("no schedule showed it")
		})
	}
}

// A secret's last frames are still unacknowledged when its request has succeeded.
func TestSearchOfUnpairingAfterASecret(t *testing.T) {
	trial{script: scripts["secret"], suite: "noise"}.searchAfter(t, step{2, briefTouchFromB}, unpairOnB)
}
