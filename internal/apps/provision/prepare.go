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

	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

// A manifest is what prepare prints.
type manifest struct {
	ID          string `json:"id"`
	Label       string `json:"label"`
	Certificate string `json:"certificate,omitempty"`
}

// fleetFlags are passed on to nfcsec fleet sign.
var fleetFlags = []string{"key", "name", "allow", "valid"}

func (a *app) prepareCommand() *cobra.Command {
	var user, drawing string
	cmd := &cobra.Command{
		Use: "prepare ROOT", Short: "Give a board's image its own identity, and print its setup label", Args: exactly(1),
		Long: `ROOT is where the image's root file system is mounted. Run it once for each board.
It removes the ssh host keys and the machine ID of an earlier boot, enables the
services, and turns ssh logins by password off. Whoever reads the setup label can
become the board's owner, until someone has.`,
		Example: "  sudo nfcsec-provision prepare /mnt/image --draw label.svg",
		RunE: func(cmd *cobra.Command, args []string) error {
			var signing []string
			for _, name := range fleetFlags {
				if f := cmd.Flags().Lookup(name); f.Changed {
					signing = append(signing, "--"+name+"="+f.Value.String())
				}
			}
			if len(signing) > 0 && !cmd.Flags().Changed("allow") {
				signing = append(signing, "--allow=none")
			}
			return a.prepare(args[0], user, drawing, signing)
		},
	}
	f := cmd.Flags()
	f.StringVar(&user, "user", "", "give the ssh keys to the account `NAME` (default the one with ID 1000)")
	f.StringVar(&drawing, "draw", "", "also draw the setup label, with a QR code, as SVG in `FILE`")
	f.String("key", "", "make the board a member of the fleet that has this fleet `KEY`")
	f.String("name", "", "the board's `NAME` in that fleet")
	f.String("allow", "", "the `LIST` of services that it may open in that fleet (default none)")
	f.String("valid", "", "let its certificate expire after `TIME` (default never)")
	f.BoolVar(&a.json, "json", false, "print the ID, the setup label and any certificate as one line of JSON")
	return cmd
}

func (a *app) prepare(rootPath, user, drawing string, signing []string) error {
	root, err := os.OpenRoot(rootPath)
	if err != nil {
		return fmt.Errorf("cannot open %q: %w; name the folder at which the image is mounted", rootPath, errors.Unwrap(err))
	}
	defer root.Close()
	warnings, err := image{root}.check(user)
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
	if m.Label = setupcode.NewLabel(code, m.ID).Text(); drawing != "" {
		if err := drawLabel(drawing, m.Label); err != nil {
			return err
		}
	}
	if err := (image{root}).install(identity, code, user); err != nil {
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
	text := fmt.Sprintf("id     %s\nlabel  %s\n", m.ID, m.Label)
	if m.Certificate != "" {
		text += fmt.Sprintf("certificate  %s\n", m.Certificate)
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
