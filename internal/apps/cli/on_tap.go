//go:build linux

package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/socket"
)

// maxVisitPrograms is how many programs of on-tap run at once. The oldest makes room.
const maxVisitPrograms = 32

func (a *app) onTapCommand() *cobra.Command {
	cmd := a.withPeerFlags(&cobra.Command{
		Use: "on-tap [--paired | --peer PEER] -- PROGRAM [ARGS]", Short: "Run a program once for each visit of a device", Args: between(1, math.MaxInt),
		Long: `NFCSEC_PEER and NFCSEC_PEER_LABEL hold the device's ID, and its label if it is
paired. A device that comes back within the daemon's resume time is on the same
visit. With --paired or --peer, others are passed over.

The programs of different devices run side by side, with no input. One that still
runs at its device's next visit is stopped first. The command runs until
interrupted, and outlasts a restart of the daemon.`,
		Example: `  nfcsec on-tap --paired -- sh -c 'nfcsec send --peer "$NFCSEC_PEER" firmware.bin'`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, err := findProgram(args[0], "give its name or path after --"); err != nil {
				return badUsage(err)
			}
			ctx := cmd.Context()
			if _, err := a.client.Status(ctx); err != nil {
				return err
			}
			defer a.waitFor(ctx, "devices")()
			r := &round{app: a, command: args}
			defer r.stopAll()
			err := r.watch(ctx)
			a.outcome.setRetrySafe(len(r.running) == 0)
			return err
		},
	})
	cmd.Flags().SetInterspersed(false)
	cmd.Flags().Lookup("timeout").Usage = "stop each program after `DURATION` (default never)"
	return cmd
}

// A round is nfcsec on-tap.
type round struct {
	*app
	command []string
	visits  visits
	running []*visitProgram // oldest first; the newest stays after it has ended
}

type visitProgram struct {
	peerID string
	stop   context.CancelCauseFunc
	ended  chan struct{}
}

func (r *round) watch(ctx context.Context) error {
	chosen := chosenPeer{r.client.Path, r.client.Peer}
	for delay := restartDelay; ctx.Err() == nil; delay.Sleep(ctx) {
		var last socket.Status
		for s, err := range r.client.Watch(ctx) {
			switch code := daemonsCode(err); {
			case err == nil:
				last = s
			case ctx.Err() == nil && code != "" && code != fault.Cancelled:
				return err
			case ctx.Err() != nil || last.ID == "":
				continue
			default:
				r.say("the daemon has stopped; waiting for it to start again")
				s.Resume = last.Resume // To the visits, every device has left.
			}
			wanted := func(p report.Peer) bool { return r.wants(p) && isWanted(p, chosen.id(ctx)) }
			for _, p := range r.visits.arrivals(s, time.Now(), wanted) {
				r.start(ctx, p)
			}
		}
	}
	return unlessInterrupted(ctx)
}

// wants narrows the peers that the daemon admits to those of --paired and --adapter.
func (r *round) wants(p report.Peer) bool {
	pairedEnough := p.Paired || !r.client.Paired
	onAdapter := r.client.Adapter == "" || r.client.Adapter == p.Adapter
	return p.Admitted && pairedEnough && onAdapter
}

func (r *round) start(ctx context.Context, p report.Peer) {
	r.running = slices.DeleteFunc(r.running, func(other *visitProgram) bool { return isClosed(other.ended) })
	var previous *visitProgram
	if i := slices.IndexFunc(r.running, func(other *visitProgram) bool { return other.peerID == p.ID }); i >= 0 {
		previous, r.running = r.running[i], slices.Delete(r.running, i, i+1)
		previous.stop(errors.New("its device is on a new visit"))
	} else if len(r.running) == maxVisitPrograms {
		previous, r.running = r.running[0], r.running[1:]
		previous.stop(fmt.Errorf("%d later ones run", maxVisitPrograms))
	}
	ctx, stop := context.WithCancelCause(ctx)
	program := &visitProgram{p.ID, stop, make(chan struct{})}
	r.running = append(r.running, program)
	go func() {
		defer close(program.ended)
		defer stop(nil)
		if previous != nil {
			<-previous.ended
		}
		r.run(ctx, p)
	}()
}

func (r *round) run(ctx context.Context, p report.Peer) {
	if r.client.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, r.client.Timeout, fmt.Errorf("it ran for over %v", r.client.Timeout))
		defer cancel()
	}
	peer := socket.Peer{ID: p.ID, Paired: p.Paired}
	if p.Paired {
		peer.Label = p.Label
	}
	r.say("visit of " + describe(peer))
	cmd := commandFor(peer, r.command[0], r.command[1:]...)
	cmd.Env = append(cmd.Env, "NFCSEC_SOCKET="+control.Path(r.client.Path))
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	switch err := runGroup(ctx, cmd); {
	case err != nil && ctx.Err() != nil:
		r.say(fmt.Sprintf("the program for %s was stopped: %v", describe(peer), context.Cause(ctx)))
	case err != nil:
		printMessage(fmt.Sprintf("the program for %s %s", describe(peer), describeExit(err)))
	}
}

func (r *round) stopAll() {
	for _, program := range r.running {
		program.stop(nil)
	}
	for _, program := range r.running {
		<-program.ended
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
