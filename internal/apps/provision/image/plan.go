package image

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/prepared"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
)

const (
	localUnits = "etc/systemd/system"
	wanted     = localUnits + "/multi-user.target.wants"

	daemonUnit  = "nfcsecd.service"
	networkUnit = "NetworkManager.service"
)

// A Wish is what the user has asked of an image.
type Wish struct {
	User                       string // empty for the first user
	NoLabel, NoVisits, InFleet bool

	// CheckConfig returns what nfcsecd --check prints for a config file on this machine.
	CheckConfig func(path string) (string, error)
}

// Plan fails for an image that could not be set up, or could not be changed from here.
func (im *Image) Plan(wish Wish) (*Changes, error) {
	config, err := im.readConfig(wish.CheckConfig)
	if err != nil {
		return nil, err
	}
	c := &Changes{im: im, stateFolder: config.stateFolder}
	c.checkPackages(config)
	c.checkEarlierLife(wish)
	c.checkStorage()
	c.remove(im.locate(board.StateFile))
	c.planStateFolder(stateFolder{unit: board.Unit, user: "root", name: board.Folder, usualName: board.Folder, mainFile: path.Base(board.StateFile)})
	c.forgetEarlierBoots()
	c.planDaemon(config)
	c.planLogin(wish.User)
	for _, unit := range []string{daemonUnit, board.Unit, networkUnit} {
		c.link(path.Join(wanted, unit), im.findUnit(unit))
	}
	c.planVisits(wish.NoVisits)
	if c.problem != nil {
		return nil, c.problem
	}
	return c, nil
}

func (c *Changes) checkPackages(config daemonConfig) {
	im := c.im
	var missing []string
	for _, need := range [][2]string{
		{"nfcsecd", im.findUnit(daemonUnit)}, {"nfcsec-provision", im.findUnit(board.Unit)},
		{"network-manager", im.findUnit(networkUnit)}, {"openssh-server", im.findProgram("sshd")},
	} {
		if need[1] == "" {
			missing = append(missing, need[0])
		}
	}
	if config.usesReader() && im.findProgram("pcscd") == "" {
		missing = append(missing, "pcscd")
	}
	if len(missing) > 0 {
		c.refuse(fmt.Sprintf("the image lacks %s; install that in it first", strings.Join(missing, ", ")))
	}
	if im.findProgram("wpa_supplicant") == "" || im.find("usr/lib/firmware/regulatory.db", "lib/firmware/regulatory.db", "usr/lib/firmware/regulatory.db-debian") == "" {
		c.note("the image lacks wpasupplicant or wireless-regdb, so it can be set up only with --wired")
	}
	for _, unit := range []string{daemonUnit, "nfcsecd.socket", board.Unit, networkUnit, "ssh.service", "sshd.service"} {
		if im.locate(path.Join(localUnits, unit)).name == "dev/null" {
			c.refuse(fmt.Sprintf("the image has masked %s; remove /%s/%[1]s from it", unit, localUnits))
		}
	}
	if im.has("etc/selinux/config") {
		c.note("the image has SELinux, and the files that were added have no label for it; run setfiles on its /etc and /var")
	}
}

// checkEarlierLife keeps prepare from destroying what somebody still needs.
func (c *Changes) checkEarlierLife(wish Wish) {
	im := c.im
	stored, err := fs.ReadFile(im, board.StateFile)
	state, _ := board.ParseState(stored) // A new image has none.
	needsCode := strings.Contains(im.read(im.findUnit(board.Unit)), "ConditionPathExists=/"+board.CodeFile)
	switch {
	case errors.Is(err, fs.ErrPermission):
		c.refuse("cannot read the image's state; run this as root")
	case state.Owner != "" || state.Settled || state.HasNetwork:
		c.refuse("the image is that of a board which has been set up, and holds its ssh keys or network; start from a clean one")
	case im.has(localUnits + "/nfcsec-pair.service"):
		c.refuse("the image has the older provisioning example; remove /etc/systemd/system/nfcsec-*.service and /etc/nfcsec/setup-code from it")
	case wish.NoLabel && needsCode:
		c.refuse("the image's nfcsec-provision is older, and does not start without a setup label; upgrade it, or leave --no-label out")
	case im.isLocked(c.stateFolder):
		c.refuse("an nfcsecd is using the image's identity; stop it first")
	}
	certificate := path.Join(c.stateFolder, "fleet.cert")
	switch {
	case im.has(certificate) && !wish.InFleet:
		c.refuse(fmt.Sprintf("the image is in a fleet, and its new identity would not be; give --key and --name, or remove /%s from it", certificate))
	case im.has(certificate):
		c.note("the image was in a fleet, and its earlier certificates have been removed with its earlier identity")
	}
	if im.has(board.CodeFile) {
		c.note("the image was prepared before, and its earlier setup label no longer works")
	}
}

// checkStorage looks at each folder that a set-up changes.
func (c *Changes) checkStorage() {
	for _, name := range []string{board.Folder, c.stateFolder, "etc/NetworkManager/system-connections", "etc/ssh", localUnits} {
		c.requireLasting(name)
	}
	if cause := c.im.locate("etc/hostname").whyNotLasting(); cause != "" {
		c.note("the board cannot keep a host name, since " + cause)
	}
}

func (c *Changes) requireLasting(name string) {
	if cause := c.im.locate(name).whyNotLasting(); cause != "" {
		c.refuse(fmt.Sprintf("the board could not keep its set-up, since %s; put that on a data partition, as in docs/images.md, and name every such mount in /etc/fstab", cause))
	}
}

func (l location) whyNotLasting() string {
	switch {
	case l.inMemory != "":
		return fmt.Sprintf("its changes to /%s stay in memory (%s)", l.name, l.inMemory)
	case l.readOnly:
		return fmt.Sprintf("its /%s is read-only", l.name)
	}
	return ""
}

// forgetEarlierBoots removes what would otherwise be the same on every copy of an image that was booted.
func (c *Changes) forgetEarlierBoots() {
	im := c.im
	const machineID = "etc/machine-id"
	for _, name := range append(im.glob(board.HostKeys), "var/lib/systemd/random-seed", "var/lib/NetworkManager/secret_key", "var/lib/dbus/machine-id") {
		if l := im.locate(name); l.name != im.locate(machineID).name {
			c.remove(l)
		}
	}
	const idLength = 32
	if len(strings.TrimSpace(im.read(machineID))) == idLength {
		c.write(machineID, "") // An empty file gives a new ID, without the rest of a first boot.
	}
}

func (c *Changes) planVisits(leaveOut bool) {
	im := c.im
	template := im.findUnit("nfcsec-serve@.service")
	if template == "" || im.findUnit(prepared.SSH.Unit()+".d") == "" {
		if !leaveOut {
			c.note("the image's packages are older, so the board will not offer status, logs and ssh by touch")
		}
		return
	}
	c.write(prepared.VisitMark, "nfcsecd reserves the names status, logs and ssh while this file exists.\n")
	for _, service := range prepared.VisitServices {
		name := path.Join(wanted, service.Unit())
		if leaveOut {
			c.remove(im.locateLink(name))
		} else {
			c.link(name, template)
		}
	}
}
