package image

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/login"
	"github.com/nfcsecd/nfcsecd/internal/base/tomlfile"
)

const (
	configFile    = "etc/nfcsec/nfcsecd.toml"
	daemonDropIns = localUnits + "/" + daemonUnit + ".d"
)

// A daemonConfig is what matters here of the settings of the image's nfcsecd.
type daemonConfig struct {
	transports, suites []string
	plain              bool
	stateDir           string // as the config has it
	stateFolder        string // as a name
}

func (d daemonConfig) usesReader() bool {
	return slices.ContainsFunc(d.transports, func(t string) bool { return strings.HasPrefix(t, "pcsc") })
}

// readConfig has nfcsecd itself read the image's file.
func (im *Image) readConfig(check func(string) (string, error)) (d daemonConfig, _ error) {
	file := os.DevNull
	if place, exists := im.firstOf(im.locate(configFile)); exists {
		opened, err := im.Open(configFile)
		if err != nil {
			return d, fmt.Errorf("cannot read the image's config: %w", err)
		}
		opened.Close()
		file = filepath.Join(im.folder.Name(), place)
	}
	printed, err := check(file)
	if err != nil {
		return d, fmt.Errorf("cannot use the image's /%s: %w", configFile, err)
	}
	err = tomlfile.Walk([]byte(printed), func(entry tomlfile.Entry) (err error) {
		switch entry.Name() {
		case "transport":
			d.transports, err = entry.List()
		case "suite":
			d.suites, err = entry.List()
		case "plain":
			d.plain, err = entry.Bool()
		case "state_dir":
			d.stateDir, err = entry.Text()
		}
		return err
	})
	d.stateFolder = path.Join("/", d.stateDir)[1:]
	return d, err
}

var namesTransport = regexp.MustCompile(`(?mi)^\W*transport"?\s*=`)

func (c *Changes) planDaemon(config daemonConfig) {
	if config.plain || !slices.Contains(config.suites, "noise") {
		c.refuse(fmt.Sprintf("the image's /%s has plain, or lacks the suite noise, so the board could not pair; take those lines out", configFile))
	}
	for _, name := range c.im.glob(localUnits+"/"+daemonUnit, daemonDropIns+"/*.conf") {
		if words := strings.Fields(c.im.unitSetting(name, "ExecStart")); len(words) > 1 {
			c.checkFlags(name, strings.Join(words[1:], " "))
		}
	}
	uncommented := comment.ReplaceAllString(c.im.read(configFile), "")
	if slices.Equal(config.transports, []string{"llcp"}) && !namesTransport.MatchString(uncommented) {
		c.note(fmt.Sprintf("the image's /%s names no transport, so only the kernel's NFC adapters will work; for a PN532, see docs/pn532.md", configFile))
	}
	c.empty(c.stateFolder)
	if c.stateFolder != board.DaemonFolder {
		c.planOwnStateFolder()
	}
	for _, transport := range config.transports {
		if rest, isSerial := strings.CutPrefix(transport, "pn532:"); isSerial {
			device, _, _ := strings.Cut(rest, ",")
			c.planSerialPort(device)
		}
	}
}

func (c *Changes) checkFlags(name, flags string) {
	message := fmt.Sprintf("the image's /%s gives nfcsecd flags, which prepare does not read; put them in /%s", name, configFile)
	if strings.Contains(flags, "--state-dir") || strings.Contains(flags, "--config") {
		c.refuse(message)
	}
	c.note(message)
}

var (
	// plainName matches what a unit may have without quotes.
	plainName = regexp.MustCompile(`^[A-Za-z0-9_./-]+$`)
	// hiddenFromDaemon matches the names that the daemon's sandbox covers.
	hiddenFromDaemon = regexp.MustCompile(`^(home|root|tmp|var/tmp)(/|$)`)
)

// planOwnStateFolder opens the daemon's sandbox for a state_dir that its unit does not know.
func (c *Changes) planOwnStateFolder() {
	name := c.stateFolder
	entries, _ := c.im.ReadDir(name) // The folder need not exist yet.
	holdsOtherFiles := len(entries) > 0 && !c.im.has(path.Join(name, "identity.json")) || slices.ContainsFunc(entries, os.DirEntry.IsDir)
	user, err := login.FindUser(c.im, "nfcsec")
	switch {
	case !plainName.MatchString(name) || hiddenFromDaemon.MatchString(name):
		c.refuse(fmt.Sprintf("the service cannot use the image's state_dir, %q; name a folder such as /data/nfcsec", "/"+name))
	case holdsOtherFiles:
		c.refuse(fmt.Sprintf("the image's state_dir, /%s, holds other files, which prepare would remove; give nfcsecd a folder of its own", name))
	case err != nil:
		c.refuse("the image lacks the user nfcsec, who must own its state_dir; run systemd-sysusers in it")
	}
	c.add(c.im.locate(name), func(place string) error { return c.im.folder.Chown(place, user.UID, user.GID) })
	c.write(daemonDropIns+"/state-dir.conf", fmt.Sprintf("[Unit]\nRequiresMountsFor=/%s\n\n[Service]\nReadWritePaths=/%[1]s\n", name))
}
