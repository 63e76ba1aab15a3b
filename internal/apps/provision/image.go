package provision

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

const (
	daemonState = "var/lib/nfcsec"
	wanted      = "etc/systemd/system/multi-user.target.wants"
)

// A need is something that an image must have, at one of several paths.
type need struct {
	packageName string
	paths       []string
}

func program(packageName, name string) need {
	return need{packageName, []string{"usr/bin/" + name, "usr/sbin/" + name, "usr/local/bin/" + name, "sbin/" + name}}
}

func unit(packageName, name string) need {
	return need{packageName, []string{"usr/lib/systemd/system/" + name, "lib/systemd/system/" + name, "usr/local/lib/systemd/system/" + name}}
}

var (
	serviceUnit = unit("nfcsec-provision", board.Unit)

	units = []need{unit("nfcsecd", "nfcsecd.service"), serviceUnit, unit("network-manager", "NetworkManager.service")}
	needs = append([]need{
		program("wpasupplicant", "wpa_supplicant"), program("openssh-server", "sshd"),
		{"wireless-regdb", []string{"usr/lib/firmware/regulatory.db", "lib/firmware/regulatory.db"}},
	}, units...)
)

// An image is a board's root file system. No link in it can lead to a file of this machine.
type image struct{ *os.Root }

func (im image) has(path string) bool {
	_, err := im.Lstat(path)
	return err == nil
}

func (im image) find(n need) string {
	if i := slices.IndexFunc(n.paths, im.has); i >= 0 {
		return n.paths[i]
	}
	return ""
}

// check finds all that would keep the board from being set up, and returns what only may.
func (im image) check(next board.State) (warnings []string, _ error) {
	if !im.has("etc/os-release") || !im.has("etc/passwd") {
		return nil, fmt.Errorf("%q is no root file system; name the folder at which the image's is mounted", im.Name())
	}
	var missing []string
	for _, n := range needs {
		if im.find(n) == "" {
			missing = append(missing, n.packageName)
		}
	}
	stored, _ := im.ReadFile(board.StateFile) // A new image has none.
	user, err := board.FindUser(im.FS(), next.User)
	switch state, _ := board.ParseState(stored); {
	case len(missing) > 0:
		return nil, fmt.Errorf("the image lacks %s; install that in it first", strings.Join(missing, ", "))
	case state.Owner != "" || state.Settled || state.HasNetwork:
		return nil, errors.New("the image is that of a board which has been set up, and holds its ssh keys or network; start from a clean one")
	case im.has("etc/systemd/system/nfcsec-pair.service"):
		return nil, errors.New("the image has the older provisioning example; remove /etc/systemd/system/nfcsec-*.service and /etc/nfcsec/setup-code from it")
	case next.NoLabel && im.serviceNeedsCode():
		return nil, errors.New("the image's nfcsec-provision is older, and does not start without a setup label; upgrade it, or leave --no-label out")
	case im.daemonRuns():
		return nil, errors.New("an nfcsecd is using the image's identity; stop it first")
	case err != nil:
		return nil, err
	}
	if err := user.CheckLogin(); err != nil {
		warnings = append(warnings, err.Error()+", unless its first boot does")
	}
	if config, _ := im.ReadFile("etc/nfcsec/nfcsecd.toml"); !regexp.MustCompile(`(?m)^\s*transport\s*=`).Match(config) {
		warnings = append(warnings, "the image's /etc/nfcsec/nfcsecd.toml names no transport, so only the kernel's NFC adapters will work; for a PN532, see docs/pn532.md")
	}
	if im.has(board.CodeFile) {
		warnings = append(warnings, "the image was prepared before, and its earlier setup label no longer works")
	}
	return warnings, nil
}

func (im image) serviceNeedsCode() bool {
	content, _ := im.ReadFile(im.find(serviceUnit)) // A unit that cannot be read is taken to be current.
	return bytes.Contains(content, []byte("ConditionPathExists=/"+board.CodeFile))
}

func (im image) daemonRuns() bool {
	folder, err := im.Open(daemonState)
	if err != nil {
		return false
	}
	defer folder.Close()
	return errors.Is(unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
}

// install gives the image the identity in a folder, a code and a state. The state comes last, since the
// service starts only if there is one.
func (im image) install(identity string, code setupcode.Code, state board.State) error {
	steps := []func() error{
		func() error { return im.RemoveAll(board.Folder) },
		im.forgetEarlierBoots,
		func() error { return im.copyIdentity(identity) },
		im.enableUnits,
		func() error {
			return im.put("etc/ssh/sshd_config.d/10-nfcsec-provision.conf", 0o644, []byte("# Every copy of an image has the same passwords.\nPasswordAuthentication no\nKbdInteractiveAuthentication no\n"))
		},
		func() error {
			if state.NoLabel {
				return nil
			}
			return im.put(board.CodeFile, 0o600, []byte(code.Reveal()+"\n"))
		},
		func() error { return im.put(board.StateFile, 0o600, state.Encode()) },
	}
	for _, step := range steps {
		if err := step(); errors.Is(err, os.ErrPermission) {
			return fmt.Errorf("cannot change the image (%w); run this as root", err)
		} else if err != nil {
			return fmt.Errorf("the image is only half prepared (%w); mend that, and prepare it again", err)
		}
	}
	unix.Sync()
	return nil
}

// forgetEarlierBoots removes what would otherwise be the same on every copy of an image that was booted.
func (im image) forgetEarlierBoots() (err error) {
	hostKeys, _ := fs.Glob(im.FS(), board.HostKeys) // The pattern is well formed.
	for _, path := range append(hostKeys, daemonState, "var/lib/systemd/random-seed", "var/lib/NetworkManager/secret_key", "var/lib/dbus/machine-id") {
		err = cmp.Or(err, im.RemoveAll(path))
	}
	// An empty file gives a new ID, without the rest of a first boot.
	if id, _ := im.ReadFile("etc/machine-id"); err == nil && len(bytes.TrimSpace(id)) == 32 {
		err = im.put("etc/machine-id", 0o444, nil)
	}
	return err
}

func (im image) copyIdentity(from string) error {
	files, err := os.ReadDir(from)
	for _, file := range files {
		var content []byte
		if content, err = os.ReadFile(filepath.Join(from, file.Name())); err == nil {
			err = im.put(daemonState+"/"+file.Name(), 0o600, content)
		}
		if clear(content); err != nil {
			break
		}
	}
	return err
}

func (im image) enableUnits() error {
	err := im.MkdirAll(wanted, 0o755)
	for _, n := range units {
		path := im.find(n)
		if link := wanted + "/" + filepath.Base(path); err == nil && !im.has(link) {
			err = im.Symlink("/"+path, link)
		}
	}
	return err
}

// put replaces a file. Its folder is as private as the file, if it has to be made.
func (im image) put(path string, mode os.FileMode, content []byte) error {
	folder := filepath.Dir(path)
	err := cmp.Or(im.MkdirAll(filepath.Dir(folder), 0o755), im.MkdirAll(folder, mode|0o200|mode&0o444>>2), im.RemoveAll(path))
	if err != nil {
		return err
	}
	return im.WriteFile(path, content, mode)
}
