// Soak runs two daemons in role auto through many links, losses and kills, under
// checked traffic. It runs in the virtual machine: see make soak.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

const (
	// An adapter that gives no link for this long is stuck.
	stuckAfter = time.Minute

	killEvery = 10 // links, on average

	// A restarted daemon's heap grows for about this many links, until its first
	// garbage collections.
	warmUp = 50

	// What a daemon may gain over its last links and still count as level.
	slackKiB = 2048

	idleTime = 20 * time.Second
	maxIdle  = 0.05 // of one emulated processor
)

var (
	links = flag.Int("links", 500, "how many links to make, at least")
	kind  = flag.String("medium", nfcsim, "nfcsim, or an emulated controller such as pn533 or nci")
	plugs = flag.Int("plugs", 0, "how often to plug in fresh emulated controllers first")
	seed  = flag.Uint64("seed", 1, "chooses the faults")
)

type soak struct {
	medium  medium
	devices [2]*testrig.Device
	random  *rand.Rand
	traffic *traffic
	kills   int
	slowest time.Duration
}

func main() {
	flag.Parse()
	if *plugs > 0 && *kind == nfcsim {
		log.Fatal("nfcsim cannot be plugged in; give -plugs an emulated -medium")
	}
	s := &soak{medium: medium{kind: emu.Kind(*kind)}, random: rand.New(rand.NewPCG(*seed, 0))}
	if err := s.run(context.Background()); err != nil {
		for _, d := range s.devices {
			if d == nil {
				continue
			}
			text := d.Log()
			log.Printf("the log of %s ends:\n%s", d.Name, text[max(0, len(text)-3000):])
		}
		logBlockedTasks()
		log.Fatal(err)
	}
	fmt.Println("The soak passed.")
}

// run kills only in the first half, since a restart would hide a leak.
func (s *soak) run(ctx context.Context) error {
	for i := range s.devices {
		adapter, err := s.medium.plug(ctx, i)
		if err != nil {
			return err
		}
		s.devices[i] = testrig.NewDevice(os.TempDir(), fmt.Sprint("d", i), "--adapter", adapter, "--verbose")
	}
	if err := errors.Join(s.devices[0].Start(ctx), s.devices[1].Start(ctx)); err != nil {
		return err
	}
	if err := s.freshPlugs(ctx, *plugs); err != nil {
		return err
	}
	if err := errors.Join(s.phase(ctx, *links/2, true), s.phase(ctx, max(warmUp, *links/10), false)); err != nil {
		return err
	}
	before, err := s.levels(ctx)
	if err == nil {
		err = s.phase(ctx, *links*2/5, false)
	}
	if err != nil {
		return err
	}
	after, err := s.levels(ctx)
	for i, b := range before {
		a := after[i]
		fmt.Printf("%s went from %+v to %+v.\n", s.devices[i].Name, b, a)
		if a.Descriptors > b.Descriptors || a.Goroutines > b.Goroutines || a.ResidentKiB > b.ResidentKiB+slackKiB {
			err = errors.Join(err, errors.New("a daemon leaks"))
		}
	}
	return errors.Join(err, s.idle(ctx))
}

// phase makes n links under traffic. Without kills, no stream may break.
func (s *soak) phase(ctx context.Context, n int, kills bool) error {
	s.traffic = startTraffic(ctx, s.devices, s.random.Uint64())
	for range n {
		time.Sleep(time.Duration(s.random.IntN(600)) * time.Millisecond)
		if err := errors.Join(s.relink(ctx, kills && s.random.IntN(killEvery) == 0), s.traffic.corrupt()); err != nil {
			return err
		}
	}
	whole, broken, err := s.traffic.stop()
	fmt.Printf("%d links, %d kills so far: %d streams whole, %d reset; the slowest link took %v.\n", n, s.kills, whole, len(broken), s.slowest.Round(time.Millisecond))
	if !kills {
		err = errors.Join(append(broken, err)...)
	}
	if whole == 0 {
		err = errors.Join(err, errors.New("no stream finished"))
	}
	return err
}

func (s *soak) relink(ctx context.Context, kill bool) error {
	ctx, cancel := context.WithTimeout(ctx, stuckAfter)
	defer cancel()
	side := s.random.IntN(2)
	victim, witness := s.devices[side], s.devices[1-side]
	if _, err := witness.Await(ctx, testrig.Linked); err != nil {
		return err
	}
	from, since := len(witness.Log()), time.Now()
	var err error
	if kill {
		s.kills++
		victim.Kill()
		err = victim.Start(ctx)
	} else {
		err = s.medium.cut(ctx, side, witness, time.Duration(s.random.IntN(500))*time.Millisecond)
	}
	if err == nil {
		err = witness.AwaitLogFrom(ctx, from, "peer linked")
	}
	s.slowest = max(s.slowest, time.Since(since))
	return err
}

// levels samples each daemon while it is linked and has no clients.
func (s *soak) levels(ctx context.Context) (levels [2]testrig.Level, err error) {
	time.Sleep(3 * time.Second) // The last channels and clients go.
	for i, d := range s.devices {
		if levels[i], err = d.Level(ctx); err != nil {
			return levels, err
		}
		if strings.Contains(d.Log(), "level=ERROR") {
			return levels, errors.New("a daemon logged an error")
		}
	}
	return levels, nil
}

// idle measures a daemon with no peer in range.
func (s *soak) idle(ctx context.Context) error {
	d := s.devices[0]
	if err := s.devices[1].Stop(); err != nil {
		return err
	}
	before, err := d.Level(ctx)
	if err != nil {
		return err
	}
	time.Sleep(idleTime)
	after, err := d.Level(ctx)
	share := float64(after.CPU-before.CPU) / float64(idleTime)
	fmt.Printf("With no peer, the daemon used %.1f%% of the processor.\n", 100*share)
	if share > maxIdle {
		err = errors.Join(err, errors.New("the daemon spins"))
	}
	return errors.Join(err, d.Stop())
}
