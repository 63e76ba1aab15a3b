package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
	"github.com/nfcsecd/nfcsecd/socket"
)

// withPeerFlags gives cmd the flags that say which peers will do.
func (a *app) withPeerFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.client.Paired, "paired", false, "only with a paired peer")
	return a.withWaitFlags(cmd)
}

// withWaitFlags is withPeerFlags without --paired. It is for every command that waits for a peer.
func (a *app) withWaitFlags(cmd *cobra.Command) *cobra.Command {
	f := cmd.Flags()
	f.StringVar(&a.client.Peer, "peer", "", "only with the peer that has this `LABEL` or ID, or whose ID starts so")
	f.StringVar(&a.client.Adapter, "adapter", "", "only on the adapter `NAME`")
	f.DurationVar(&a.client.Timeout, "timeout", 0, "give up waiting for a peer after `DURATION`, such as 30s (default never)")
	f.DurationVar(&a.maxTime, "max-time", 0, "fail if the whole command takes over `DURATION`, later taps included (default never)")
	resultStream := "standard output"
	if writesData(cmd) {
		resultStream = "standard error, and nothing else there"
	}
	f.BoolVar(&a.json, "json", false, "print the result as one line of JSON on "+resultStream)
	_ = cmd.RegisterFlagCompletionFunc("peer", a.completePeers) // These fail only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc("adapter", a.completeAdapters)
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		for name, value := range map[string]time.Duration{"timeout": a.client.Timeout, "max-time": a.maxTime} {
			if value < 0 {
				return badUsage(fmt.Errorf("--%s is %v; give a time such as 30s, or 0 to wait without end", name, value))
			}
		}
		err := a.choosePeer(cmd)
		if err != nil {
			return err
		}
		return run(cmd, args)
	}
	runStoppably := a.makeStoppable(cmd).RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		a.outcome.parsed = true
		a.outcome.toStderr = writesData(cmd)
		return runStoppably(cmd, args)
	}
	return cmd
}

// writesData reports whether a command's standard output carries bytes of the peer's or of a program's.
func writesData(cmd *cobra.Command) bool {
	return slices.Contains([]string{"connect", "listen", "meet", "secret", "on-tap", "run"}, cmd.Name())
}

// choosePeer turns --peer into a whole ID before the command starts. A command that
// runs for long then stays with that device, whatever becomes of the label.
func (a *app) choosePeer(cmd *cobra.Command) error {
	typed := a.client.Peer
	if cmd.Flags().Changed("peer") && typed == "" {
		return badUsage(errors.New("--peer is empty; give a label or an ID, or leave it out to allow any peer"))
	}
	if typed == "" {
		return nil
	}
	id, viaPairing, err := control.Resolve(cmd.Context(), a.client.Path, typed)
	switch {
	case err == nil:
		a.client.Peer = id
	case fault.From(err).MayYetMeet && cmd.Name() != "pair": // The name goes on as it is, and the daemon judges each peer by it.
		a.say(fault.From(err).Cause + "; a device of the fleet that shows a valid certificate with this name will do")
		viaPairing = true
	default:
		return err
	}
	if flagIs(cmd, "unpaired", true) || flagIs(cmd, "paired", false) {
		if viaPairing {
			printMessage(fmt.Sprintf("%q names the peer only while it is paired, so no other is admitted; give its whole ID to admit it unpaired", typed))
		}
	}
	a.client.Paired = a.client.Paired || viaPairing
	return nil
}

// A chosenPeer is what choosePeer has left in --peer: nothing, a whole ID, or the name of a fleet's
// member that is yet to be met.
type chosenPeer struct{ daemonPath, name string }

// id returns the device's ID, or "" if any peer will do. Until the daemon can resolve a member's
// name, id returns that name, which is the ID of no device.
func (c *chosenPeer) id(ctx context.Context) string {
	if c.name == "" || names.IsID(c.name) {
		return c.name
	}
	id, _, err := control.Resolve(ctx, c.daemonPath, c.name)
	if err == nil {
		c.name = id
	}
	return c.name
}

// isWanted reports whether p has the ID, or any peer will do.
func isWanted(p report.Peer, id string) bool { return id == "" || p.ID == id }

func flagIs(cmd *cobra.Command, name string, value bool) bool {
	got, err := cmd.Flags().GetBool(name)
	return err == nil && cmd.Flags().Changed(name) && got == value
}

// warnIfAnyoneWillDo is for a command that gives something away. On a device that has paired peers,
// its user may believe that only those can get it.
func (a *app) warnIfAnyoneWillDo(ctx context.Context) {
	if a.client.Peer != "" || a.isQuiet() {
		return
	}
	status, _ := a.client.Status(ctx) // The command's own request reports an error.
	known, _ := a.client.TrustedPeers(ctx)
	switch onlyPaired := a.client.Paired || status.RequirePaired; {
	case len(known) > 0 && !onlyPaired:
		a.say("no peer is named, so any device will do, paired or not; to choose, use --peer or --paired")
	case len(known) > 1:
		a.say("no peer is named, so any paired device will do; to choose, use --peer")
	}
}

// connected notes the command's one peer, and tells the user.
func (a *app) connected(p socket.Peer) {
	a.met.Store(&p.ID)
	a.outcome.setPeer(p)
	a.say("connected to " + describe(p))
}
