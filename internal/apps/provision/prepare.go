//go:build linux

package provision

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/image"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

// A manifest is what prepare prints.
type manifest struct {
	ID          string `json:"id"`
	Label       string `json:"label,omitempty"`
	Name        string `json:"name,omitempty"`
	FleetKey    string `json:"fleet_key,omitempty"` // its fingerprint
	Certificate string `json:"certificate,omitempty"`
}

// fleetFlags are passed on to nfcsec fleet sign.
var fleetFlags = []string{"key", "name", "allow", "valid"}

func (a *app) prepareCommand() *cobra.Command {
	var drawing string
	wish := image.Wish{CheckConfig: checkConfig}
	cmd := &cobra.Command{
		Use: "prepare ROOT", Short: "Give a board's image its own identity, and print its setup label", Args: exactly(1),
		Long: `ROOT is where the image's root file system is mounted, with its other partitions
below it. Run it once for each board. It reads the image as it will boot, and
changes nothing in one that cannot work.

It removes the ssh host keys and the machine ID of an earlier boot, enables the
services, frees a PN532's serial port, and turns ssh logins by password off.
Whoever reads the setup label can become the board's owner, until someone has.
With --no-label, only the board's fleet can set it up.`,
		Example: "  sudo nfcsec-provision prepare /mnt/image --draw label.svg",
		RunE: func(cmd *cobra.Command, args []string) error {
			if wish.NoLabel && !cmd.Flags().Changed("key") {
				return errors.New("only a fleet can set up a board that has no setup label; give --key and --name too")
			}
			if wish.NoLabel && drawing != "" {
				return errors.New("with --no-label there is no setup label to draw; leave --draw out")
			}
			var signing []string
			for _, name := range fleetFlags {
				if f := cmd.Flags().Lookup(name); f.Changed {
					signing = append(signing, "--"+name+"="+f.Value.String())
				}
			}
			if len(signing) > 0 && !cmd.Flags().Changed("allow") {
				signing = append(signing, "--allow=none")
			}
			wish.InFleet = len(signing) > 0
			return a.prepare(cmd.Context(), args[0], wish, drawing, signing)
		},
	}
	f := cmd.Flags()
	f.StringVar(&wish.User, "user", "", "give the ssh keys to the account `NAME` (default the one with ID 1000)")
	f.StringVar(&drawing, "draw", "", "also draw the setup label, with a QR code, as SVG in `FILE`")
	f.BoolVar(&wish.NoLabel, "no-label", false, "make no setup label, so that only the fleet of --key can set the board up")
	f.BoolVar(&wish.NoVisits, "no-visits", false, "leave out the services status, logs and ssh")
	f.String("key", "", "make the board a member of the fleet that has this fleet `KEY`")
	f.String("name", "", "the board's `NAME` in that fleet")
	f.String("allow", "", "the `LIST` of services that it may open in that fleet (default none)")
	f.String("valid", "", "let its certificate expire after `TIME` (default never)")
	f.BoolVar(&a.json, "json", false, "print the manifest as one line of JSON")
	return cmd
}

func (a *app) prepare(ctx context.Context, root string, wish image.Wish, drawing string, signing []string) error {
	im, err := image.Open(root)
	if err != nil {
		return err
	}
	defer im.Close()
	// All that can fail by the user's mistake comes before the image is changed.
	changes, err := im.Plan(wish)
	if err != nil {
		return err
	}
	if drawing != "" {
		if err := checkDrawing(drawing); err != nil {
			return err
		}
	}
	if im.IsRunning() && !agrees(ctx, fmt.Sprintf("%q is a running system; remove its identity, pairings and ssh host keys?", root)) {
		return errors.New("nothing was changed; name the folder at which the image is mounted, or answer y")
	}
	identity, err := os.MkdirTemp("", "nfcsec-provision")
	if err != nil {
		return err
	}
	defer os.RemoveAll(identity)
	m, err := makeIdentity(identity, signing)
	if err != nil {
		return err
	}
	state, code := board.NewState(wish.User), setupcode.New()
	state.NoLabel = wish.NoLabel
	if !wish.NoLabel {
		m.Label = setupcode.NewLabel(code, m.ID).Text()
		state.LabelPins = m.ID
	}
	signal.Ignore(os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE) // The rest takes a moment, and must not be left half done.
	if err := changes.Apply(os.DirFS(identity), code, state); err != nil {
		return err
	}
	for _, note := range changes.Notes {
		say(note)
	}
	if err := a.printManifest(m); err != nil {
		return fmt.Errorf("the image is prepared, but its setup label was not printed (%w); prepare it again", err)
	}
	if drawing == "" {
		return nil
	}
	return drawLabel(drawing, m.Label, m.Name)
}

// checkConfig returns the settings that a config file gives the daemon, as a config file with every key.
func checkConfig(path string) (string, error) {
	return runSibling("nfcsecd", "--config", path, "--check")
}

func (a *app) printManifest(m manifest) error {
	if a.json {
		return json.NewEncoder(os.Stdout).Encode(m)
	}
	var text string
	for _, row := range [][2]string{{"id", m.ID}, {"label", m.Label}, {"name", m.Name}, {"fleet key", m.FleetKey}, {"certificate", m.Certificate}} {
		if row[1] != "" {
			text += fmt.Sprintf("%-5s  %s\n", row[0], row[1])
		}
	}
	_, err := fmt.Print(text)
	return err
}

func makeIdentity(folder string, signing []string) (m manifest, err error) {
	if m.ID, err = runSibling("nfcsecd", "--config", os.DevNull, "--init", "--state-dir", folder); err != nil || len(signing) == 0 {
		return m, err
	}
	if m.Certificate, err = runSibling("nfcsec", slices.Concat([]string{"fleet", "sign"}, signing, []string{m.ID})...); err != nil {
		return m, err
	}
	signed, err := cert.ParseOne([]byte(m.Certificate))
	if err != nil {
		return m, fmt.Errorf("nfcsec fleet sign gave no certificate, so the image is unchanged: %w", err)
	}
	m.Name = signed.Name()
	m.FleetKey = signed.FleetKey().String()
	return m, os.WriteFile(filepath.Join(folder, "fleet.cert"), []byte(m.Certificate+"\n"), 0o600)
}

// runSibling runs a program of the package nfcsecd, and returns its output.
func runSibling(name string, args ...string) (string, error) {
	self, _ := os.Executable() // Without it, PATH is searched.
	path, err := exec.LookPath(filepath.Join("/", filepath.Dir(self), name))
	if err != nil {
		if path, err = exec.LookPath(name); err != nil {
			return "", fmt.Errorf("%s is not installed on this machine; install the package nfcsecd", name)
		}
	}
	cmd := exec.Command(path, args...)
	cmd.Stdin, cmd.Stderr = os.Stdin, os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s failed, so the image is unchanged", name)
	}
	return strings.TrimSpace(string(out)), nil
}
