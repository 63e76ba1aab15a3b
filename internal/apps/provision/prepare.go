package provision

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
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
	state := board.NewState("")
	cmd := &cobra.Command{
		Use: "prepare ROOT", Short: "Give a board's image its own identity, and print its setup label", Args: exactly(1),
		Long: `ROOT is where the image's root file system is mounted. Run it once for each board.
It removes the ssh host keys and the machine ID of an earlier boot, enables the
services, and turns ssh logins by password off. Whoever reads the setup label can
become the board's owner, until someone has. With --no-label, only the board's
fleet can set it up.`,
		Example: "  sudo nfcsec-provision prepare /mnt/image --draw label.svg",
		RunE: func(cmd *cobra.Command, args []string) error {
			if state.NoLabel && !cmd.Flags().Changed("key") {
				return errors.New("only a fleet can set up a board that has no setup label; give --key and --name too")
			}
			if state.NoLabel && drawing != "" {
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
			return a.prepare(args[0], state, drawing, signing)
		},
	}
	f := cmd.Flags()
	f.StringVar(&state.User, "user", "", "give the ssh keys to the account `NAME` (default the one with ID 1000)")
	f.StringVar(&drawing, "draw", "", "also draw the setup label, with a QR code, as SVG in `FILE`")
	f.BoolVar(&state.NoLabel, "no-label", false, "make no setup label, so that only the fleet of --key can set the board up")
	f.String("key", "", "make the board a member of the fleet that has this fleet `KEY`")
	f.String("name", "", "the board's `NAME` in that fleet")
	f.String("allow", "", "the `LIST` of services that it may open in that fleet (default none)")
	f.String("valid", "", "let its certificate expire after `TIME` (default never)")
	f.BoolVar(&a.json, "json", false, "print the manifest as one line of JSON")
	return cmd
}

func (a *app) prepare(rootPath string, state board.State, drawing string, signing []string) error {
	root, err := os.OpenRoot(rootPath)
	if err != nil {
		return fmt.Errorf("cannot open %q: %w; name the folder at which the image is mounted", rootPath, errors.Unwrap(err))
	}
	defer root.Close()
	warnings, err := image{root}.check(state)
	if err != nil {
		return err
	}
	// All that can fail by the user's mistake comes before the image is changed.
	identity, err := os.MkdirTemp("", "nfcsec-provision")
	if err != nil {
		return err
	}
	defer os.RemoveAll(identity)
	m, err := makeIdentity(identity, signing)
	if err != nil {
		return err
	}
	code := setupcode.New()
	if !state.NoLabel {
		m.Label = setupcode.NewLabel(code, m.ID).Text()
		state.LabelPins = m.ID
	}
	if drawing != "" {
		if err := drawLabel(drawing, m.Label, m.Name); err != nil {
			return err
		}
	}
	if err := (image{root}).install(identity, code, state); err != nil {
		return err
	}
	for _, warning := range warnings {
		say(warning)
	}
	return a.printManifest(m)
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
