//go:build linux

package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/apps/doctor"
	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// doctorTimeout bounds the wait for a daemon that hangs, and for its transports to start.
const doctorTimeout = 10 * time.Second

func (a *app) doctorCommand() *cobra.Command {
	return a.withJSONFlag(&cobra.Command{
		Use: "doctor", Short: "Find what keeps NFC from working, and say how to cure it", Args: exactly(0),
		Long: "Checks the kernel module, blacklists, adapters and their drivers, rfkill, rival\ndaemons and permissions, pcscd and its readers, and the serial port of each PN532.\nIt changes nothing, and exits 1 if it finds a problem.",
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			status, statusErr := a.statusOnceStarted(cmd.Context())
			findings := doctor.Examine(doctor.Machine{
				Root: os.DirFS("/"), Devices: kernelAdapters(), Readers: pcscReaders(cmd.Context()), Status: status, StatusErr: statusErr,
				OwnDevice: a.own.IsWanted(),
			})
			if a.json {
				err = jsonEncoder().Encode(findings)
			} else {
				printFindings(findings)
			}
			if slices.ContainsFunc(findings, func(f doctor.Finding) bool { return !f.OK }) {
				return errors.New("there are problems; start with the first")
			}
			return err
		},
	})
}

// statusOnceStarted waits for transports that are still starting. At the time limit it returns the latest status.
func (a *app) statusOnceStarted(ctx context.Context) (report.Status, error) {
	const period = 100 * time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, doctorTimeout)
	defer cancel()
	status, err := control.Status(ctx, a.client.Path)
	for err == nil && doctor.IsStarting(status) {
		time.Sleep(period) // An older daemon cannot be watched.
		next, nextErr := control.Status(ctx, a.client.Path)
		if ctx.Err() != nil {
			break
		}
		status, err = next, nextErr
	}
	return status, err
}

// kernelAdapters returns none if they cannot be listed in time: a stuck driver
// blocks every netlink request.
func kernelAdapters() []nfcnl.Device {
	if _, err := os.Stat("/sys/class/nfc"); err != nil {
		return nil // Asking the kernel would load its nfc module.
	}
	listed := make(chan []nfcnl.Device, 1)
	go func() {
		defer close(listed)
		if client, err := nfcnl.Dial(); err == nil {
			defer client.Close()
			devices, _ := client.Devices() // The other checks find out why not.
			listed <- devices
		}
	}()
	select {
	case devices := <-listed:
		return devices
	case <-time.After(doctorTimeout):
		return nil
	}
}

// pcscReaders returns none if pcscd cannot be asked. The daemon's status says why, if that matters.
func pcscReaders(ctx context.Context) []pcscd.Reader {
	ctx, cancel := context.WithTimeout(ctx, doctorTimeout)
	defer cancel()
	client, err := pcscd.Dial(ctx, pcscd.Path())
	if err != nil {
		return nil
	}
	defer client.Close()
	readers, _ := client.Readers()
	return readers
}

func printFindings(findings []doctor.Finding) {
	for _, f := range findings {
		switch {
		case f.Warning:
			fmt.Printf("WARNING  %s: %s\n", f.Check, f.Text)
		case f.OK:
			fmt.Printf("ok       %s: %s\n", f.Check, f.Text)
		default:
			fmt.Printf("PROBLEM  %s: %s\n         run: %s\n", f.Check, f.Text, f.Cure)
		}
	}
}
