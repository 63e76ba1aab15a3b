package image

import (
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/login"
)

// planLogin looks at the user and at sshd's files. The board's own sshd has the last word, at the set-up.
func (c *Changes) planLogin(name string) {
	c.turnPasswordsOff()
	user, err := login.FindUser(c.im, name)
	if errors.Is(err, login.ErrNoUser) && c.im.makesUsers() {
		c.note("the user to log in as is not in the image yet, so its first boot must make or rename one")
		c.requireLasting("home")
		return
	}
	if err != nil {
		c.refuse(err.Error())
		return
	}
	if err := user.CheckLogin(c.im, time.Now()); err != nil && !c.im.makesUsers() {
		c.note(err.Error())
	}
	sshd := login.ReadConfig(c.im).Settings()
	if err := sshd.CheckKeyIsEnough(user); err != nil {
		c.note(err.Error())
	}
	keyFile, err := sshd.KeyFile(user)
	if err != nil {
		c.note(err.Error())
		return
	}
	c.requireLasting(keyFile)
	c.openSandbox(user, keyFile)
}

// makesUsers reports whether the first boot may add or rename an account.
func (im *Image) makesUsers() bool {
	hasCloudInit := im.findProgram("cloud-init") != "" && !im.has("etc/cloud/cloud-init.disabled")
	return hasCloudInit || len(im.glob("boot/firmware/userconf*", "boot/userconf*", "boot/firmware/firstrun.sh", "boot/firstrun.sh")) > 0
}

// turnPasswordsOff changes sshd's own file only if it must, since a package's upgrade then asks about that file.
func (c *Changes) turnPasswordsOff() {
	c.write(login.DropIn, login.NoPasswords)
	if before := c.im.read(login.ConfigFile); before != "" && !login.DropInWouldCount(c.im) && !strings.HasPrefix(before, login.NoPasswords) {
		c.write(login.ConfigFile, login.NoPasswords+"\n"+before) // sshd takes the first value of each setting.
	}
	for _, line := range login.PasswordMatches(c.im) {
		c.note(fmt.Sprintf("passwords can still log in, by a Match block with %s; take that out", line))
	}
}

// openSandbox lets the service write the keys, if they are where its unit does not expect them.
func (c *Changes) openSandbox(user login.User, keyFile string) {
	folder := path.Dir(keyFile)
	inHome := strings.HasPrefix(keyFile, user.Home+"/")
	if inHome {
		folder = user.Home
	}
	if inHome && user.HomeIsInSandbox() || strings.HasPrefix(keyFile, "/etc/ssh/") {
		return
	}
	if !plainName.MatchString(folder) || !c.im.has(folder) {
		c.refuse(fmt.Sprintf("the keys of %s belong in %q, which is missing or has an unusual name; make that folder in the image, or name another user", user.Name, folder))
	}
	c.write(localUnits+"/"+board.Unit+".d/keys.conf", "[Service]\nReadWritePaths=-"+folder+"\n")
}
