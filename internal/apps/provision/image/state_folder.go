package image

import (
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
)

var (
	// plainName matches what a unit may have without quotes.
	plainName = regexp.MustCompile(`^[A-Za-z0-9_./-]+$`)
	// hiddenFromServices matches the names that a service's sandbox covers.
	hiddenFromServices = regexp.MustCompile(`^(home|root|tmp|var/tmp)(/|$)`)
)

// A stateFolder is where a service keeps its files.
type stateFolder struct {
	unit, user string
	name       string
	usualName  string // the one that the unit's StateDirectory gives
	mainFile   string // one that the service always has there
}

// planStateFolder empties the folder. systemd refuses a StateDirectory that is a link, so for a link
// or another name a drop-in does that setting's work.
func (c *Changes) planStateFolder(f stateFolder) {
	c.empty(f.name)
	target := c.im.locate(f.name).name
	if target == c.im.locateLink(f.usualName).name {
		return
	}
	entries, _ := c.im.ReadDir(target) // The folder need not exist yet.
	holdsOtherFiles := len(entries) > 0 && !c.im.has(path.Join(target, f.mainFile)) || slices.ContainsFunc(entries, fs.DirEntry.IsDir)
	switch {
	case !plainName.MatchString(target) || hiddenFromServices.MatchString(target):
		c.refuse(fmt.Sprintf("%s cannot keep its state in %q; use a folder such as /data/nfcsec", f.unit, "/"+target))
	case holdsOtherFiles || slices.Contains(c.movedFolders, target):
		c.refuse(fmt.Sprintf("the state folder of %s, /%s, holds other files, which prepare would remove; give it a folder of its own", f.unit, target))
	}
	c.movedFolders = append(c.movedFolders, target)
	const dropIn = `[Unit]
RequiresMountsFor=/%[1]s

[Service]
StateDirectory=
ReadWritePaths=/%[1]s
ExecStartPre=+chown -R %[2]s:%[2]s /%[1]s
`
	c.write(path.Join(localUnits, f.unit+".d/state-folder.conf"), fmt.Sprintf(dropIn, target, f.user))
}
