package cli

import (
	"errors"
	"slices"
	"syscall"

	"github.com/spf13/cobra"
)

const noDeviceMark = "without-device"

// withoutDevice marks a command that asks no daemon, so that --transport opens nothing for it.
func withoutDevice(cmd *cobra.Command) *cobra.Command {
	cmd.Annotations = map[string]string{noDeviceMark: ""}
	return cmd
}

func needsDevice(cmd *cobra.Command) bool {
	_, isMarked := cmd.Annotations[noDeviceMark]
	isGroup := cmd.HasSubCommands()
	isCobras := cmd.Name() == "help" || cmd.Name() == cobra.ShellCompRequestCmd || cmd.HasParent() && cmd.Parent().Name() == "completion"
	return !isMarked && !isGroup && !isCobras
}

func waitsForPeer(cmd *cobra.Command) bool { return cmd.Flags().Lookup("max-time") != nil }

func needsRadio(cmd *cobra.Command) bool {
	showsRadio := slices.Contains([]string{"nfcsec status", "nfcsec monitor", "nfcsec doctor"}, cmd.CommandPath())
	return showsRadio || waitsForPeer(cmd)
}

// openOwnDevice gives the command a device in place of the daemon, if it is to have one.
func (a *app) openOwnDevice(cmd *cobra.Command) error {
	if !needsDevice(cmd) {
		return nil
	}
	if cmd.Name() == "on-tap" && a.own.IsWanted() {
		return errors.New("on-tap needs the daemon, since its program must reach the same device; leave --transport out")
	}
	return a.own.Open(cmd, &a.client, needsRadio(cmd))
}

// closeOwnDevice takes the command's error, and adds the failure to deliver what the command wrote.
func (a *app) closeOwnDevice(commandErr error) error {
	closeErr := a.own.Close(a.say)
	isHarmless := a.hasVerdict.Load() && errors.Is(closeErr, syscall.ECONNRESET)
	if commandErr != nil || isHarmless {
		return commandErr
	}
	return closeErr
}
