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
			d.stateFolder, err = entry.Text()
		}
		return err
	})
	d.stateFolder = path.Join("/", d.stateFolder)[1:]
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
	c.planStateFolder(stateFolder{unit: daemonUnit, user: "nfcsec", name: c.stateFolder, usualName: board.DaemonFolder, mainFile: "identity.json"})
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
