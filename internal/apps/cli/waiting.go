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
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/socket"
)

// overtime is how long a command gets to clear up after --max-time, before the process exits.
const overtime = programGrace + 2*time.Second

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
	f.BoolVar(&a.json, "json", false, "print the result as one line of JSON on "+map[bool]string{true: "standard error, and nothing else there", false: "standard output"}[writesData(cmd)])
	_ = cmd.RegisterFlagCompletionFunc("peer", a.completePeers) // These fail only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc("adapter", a.completeAdapters)
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		a.outcome.began, a.outcome.toStderr = true, writesData(cmd)
		for name, value := range map[string]time.Duration{"timeout": a.client.Timeout, "max-time": a.maxTime} {
			if value < 0 {
				return badUsage(fmt.Errorf("--%s is %v; give a time such as 30s, or 0 to wait without end", name, value))
			}
		}
		return a.withinMaxTime(cmd, func() error {
			if err := a.choosePeer(cmd); err != nil {
				return err
			}
			return run(cmd, args)
		})
	}
	return cmd
}

// writesData reports whether a command's standard output carries bytes of the peer's or of a program's.
func writesData(cmd *cobra.Command) bool {
	return slices.Contains([]string{"connect", "listen", "meet", "secret", "on-tap"}, cmd.Name())
}

func (a *app) withinMaxTime(cmd *cobra.Command, run func() error) error {
	if a.maxTime == 0 {
		return run()
	}
	tooSlow := fault.New(fault.Timeout, fmt.Sprintf("the command did not finish within its --max-time of %v", a.maxTime))
	ctx, cancel := context.WithTimeoutCause(cmd.Context(), a.maxTime, tooSlow)
	defer cancel()
	cmd.SetContext(ctx)
	done := make(chan error, 1)
	go func() { done <- run() }()
	select {
	case err := <-done:
		return err
	case <-time.After(a.maxTime + overtime): // It is stuck in a read or a write of the user's.
		return tooSlow
	}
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
	fields, err := control.Ask(cmd.Context(), a.client.Path, line.Request{Verb: line.Resolve, Name: typed})
	viaPairing := fields["via-pairing"] == line.YesNo(true)
	if hasCode(err, fault.UnknownPeer) && cmd.Name() != "pair" && a.mayYetMeet(cmd.Context(), typed) {
		a.say(fmt.Sprintf("no device named %q has been met yet; one of the fleet that has this name will do", typed))
		viaPairing, err = true, nil
	} else {
		a.client.Peer = fields["peer"]
	}
	if flagIs(cmd, "unpaired", true) || flagIs(cmd, "paired", false) {
		if viaPairing {
			printMessage(fmt.Sprintf("%q names the peer only while it is paired, so no other is admitted; give its whole ID to admit it unpaired", typed))
		}
	}
	a.client.Paired = a.client.Paired || viaPairing
	return err
}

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
