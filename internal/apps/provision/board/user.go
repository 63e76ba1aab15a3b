package board

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"
	"syscall"
)

// firstUser is the ID of the account that an image's first boot makes or renames.
const firstUser = 1000

// A User is an account on a board.
type User struct {
	Name, home, shell string
	uid, gid          int
}

// allUsers reads a system's /etc/passwd, and passes over lines that are malformed.
func allUsers(root fs.FS) (users []User, _ error) {
	passwd, err := fs.ReadFile(root, "etc/passwd")
	for line := range strings.Lines(string(passwd)) {
		f := strings.Split(strings.TrimSpace(line), ":")
		if len(f) != 7 {
			continue
		}
		uid, uidErr := strconv.Atoi(f[2])
		gid, gidErr := strconv.Atoi(f[3])
		if uidErr == nil && gidErr == nil {
			users = append(users, User{f[0], f[5], f[6], uid, gid})
		}
	}
	return users, err
}

// FindUser looks in a system's /etc/passwd. An empty name means the first user.
func FindUser(root fs.FS, name string) (User, error) {
	users, err := allUsers(root)
	if err != nil {
		return User{}, err
	}
	for _, user := range users {
		if user.Name == name || name == "" && user.uid == firstUser {
			return user, nil
		}
	}
	if name == "" {
		return User{}, fmt.Errorf("the image has no user with ID %d to log in as; add one, or name another with prepare --user", firstUser)
	}
	return User{}, fmt.Errorf("the image has no user %q; add it, or name another with prepare --user", name)
}

// CheckLogin fails for an account that has no shell.
func (u User) CheckLogin() error {
	if shell := path.Base(u.shell); shell == "nologin" || shell == "false" {
		return fmt.Errorf("the user %q has no shell, and so cannot log in; finish that account in the image", u.Name)
	}
	return nil
}

// setKeys replaces the user's ssh keys. The user controls the home folder, so no link may lead out of it.
func (u User) setKeys(root string, keys []string) error {
	const folder, file, temporary = ".ssh", ".ssh/authorized_keys", ".ssh/authorized_keys.new"
	home, err := os.OpenRoot(path.Join(root, u.home))
	if err != nil {
		return err
	}
	defer home.Close()
	if err := home.Mkdir(folder, 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	_, _ = home.Remove(temporary), home.Remove(file+"2") // sshd reads that one too.
	f, err := home.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	for _, key := range keys {
		_, writeErr := f.WriteString(key + "\n")
		err = cmp.Or(err, writeErr)
	}
	if err := cmp.Or(err, f.Chown(u.uid, u.gid), f.Sync(), f.Close(), u.own(home, folder)); err != nil {
		return err
	}
	return home.Rename(temporary, file)
}

// own gives the user a folder that a power cut may have left to root.
func (u User) own(home *os.Root, folder string) error {
	f, err := home.OpenFile(folder, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	return cmp.Or(f.Chown(u.uid, u.gid), f.Close())
}
