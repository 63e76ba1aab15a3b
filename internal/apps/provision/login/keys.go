package login

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/crypto/ssh"
)

// othersMayWrite are the bits of a mode for which sshd passes over a file of keys.
const othersMayWrite fs.FileMode = 0o022

// An Account is a user on the system whose files are below Root.
type Account struct {
	User
	Root string
}

func (a Account) path(name string) string { return filepath.Join(a.Root, name) }

// MendHome makes the home folder if it is missing, and closes it to other users if sshd requires
// that. It says what it has changed, if anything.
func (a Account) MendHome(sshd Settings) (change string, _ error) {
	info, err := os.Stat(a.path(a.Home))
	if errors.Is(err, fs.ErrNotExist) {
		if err := os.MkdirAll(a.path(a.Home), 0o700); err != nil {
			return "", fmt.Errorf("the home folder of %s is missing, and cannot be made (%w); add it to the image", a.Name, err)
		}
		return fmt.Sprintf("the home folder %s was missing, and has been made", a.Home), os.Chown(a.path(a.Home), a.UID, a.GID)
	}
	// A home such as /tmp is not the user's alone to close.
	if err != nil || info.Mode()&othersMayWrite == 0 || ownerOf(info) != a.UID || !sshd.is("strictmodes", "yes") {
		return "", err
	}
	change = fmt.Sprintf("others may no longer write to the home folder %s, since sshd would then take no key", a.Home)
	return change, os.Chmod(a.path(a.Home), info.Mode()&^othersMayWrite)
}

func ownerOf(info fs.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Uid) }

// SetKeys replaces the keys in the file that Settings.KeyFile has named.
func (a Account) SetKeys(file string, keys []string) error {
	content := strings.Join(keys, "\n") + "\n"
	if name, inHome := a.inHome(file); inHome {
		return a.setKeysInHome(name, content)
	}
	if err := os.MkdirAll(a.path(path.Dir(file)), 0o755); err != nil {
		return err
	}
	folder, err := os.OpenRoot(a.path(path.Dir(file)))
	if err != nil {
		return err
	}
	defer folder.Close()
	return replace(folder, path.Base(file), content, 0o644, os.Getuid(), os.Getgid()) // sshd reads it as the user.
}

// IsUsualKeyFile reports whether RemoveKeys finds a file by itself.
func (u User) IsUsualKeyFile(file string) bool {
	name, _ := u.inHome(file)
	return slices.Contains(keyFileNames, name)
}

// RemoveKeyFile removes a file that SetKeys has written.
func (a Account) RemoveKeyFile(file string) (err error) {
	if name, inHome := a.inHome(file); inHome {
		err = keyFile{a, name}.inHomeFolder(func(home *os.Root) error { return home.Remove(name) })
	} else {
		err = os.Remove(a.path(file))
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (u User) inHome(file string) (name string, _ bool) {
	return strings.CutPrefix(file, strings.TrimSuffix(u.Home, "/")+"/")
}

// setKeysInHome follows no link out of the home folder, since the user controls that folder.
func (a Account) setKeysInHome(name, content string) error {
	home, err := os.OpenRoot(a.path(a.Home))
	if err != nil {
		return err
	}
	defer home.Close()
	if err := home.MkdirAll(path.Dir(name), 0o700); err != nil {
		return err
	}
	for folder := path.Dir(name); folder != "."; folder = path.Dir(folder) {
		if err := a.own(home, folder); err != nil {
			return err
		}
	}
	if err := replace(home, name, content, 0o600, a.UID, a.GID); err != nil {
		return err
	}
	if name == keyFileNames[0] {
		_ = home.Remove(keyFileNames[1]) // Few accounts have that file.
	}
	return nil
}

// own gives a folder to the user alone. A power cut may have left the folder to root.
func (u User) own(home *os.Root, name string) error {
	folder, err := home.OpenFile(name, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer folder.Close()
	info, err := folder.Stat()
	if err != nil {
		return err
	}
	return errors.Join(folder.Chown(u.UID, u.GID), folder.Chmod(info.Mode()&^othersMayWrite))
}

// replace leaves the old content or the new after a power cut.
func replace(root *os.Root, name, content string, mode fs.FileMode, uid, gid int) error {
	temporary := name + ".new"
	_ = root.Remove(temporary) // Only a power cut leaves one.
	f, err := root.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = f.WriteString(content)
	if err := errors.Join(err, f.Chown(uid, gid), f.Sync(), f.Close()); err != nil {
		return err
	}
	return root.Rename(temporary, name)
}

// maxKeyFile is how much of a file of keys is read.
const maxKeyFile = 1 << 20

// keysIn returns the keys of a file, or none if the file cannot be read.
func (a Account) keysIn(file string) (keys []ssh.PublicKey) {
	info, err := os.Stat(a.path(file))
	if err != nil || !info.Mode().IsRegular() || info.Size() > maxKeyFile {
		return nil
	}
	rest, _ := os.ReadFile(a.path(file))
	for {
		var key ssh.PublicKey
		key, _, _, rest, err = ssh.ParseAuthorizedKey(rest)
		if err != nil {
			return keys
		}
		keys = append(keys, key)
	}
}

// loosePart returns the first file or folder on the way to a file of keys that sshd would distrust, or "".
func (a Account) loosePart(file string) string {
	for part := file; ; part = path.Dir(part) {
		info, err := os.Stat(a.path(part))
		if err == nil && (info.Mode()&othersMayWrite != 0 || ownerOf(info) != a.UID && ownerOf(info) != 0) {
			return part
		}
		if part == a.Home || part == "/" {
			return ""
		}
	}
}
