// Package login gives a board's user an ssh login, and finds out from sshd whether the login works.
package login

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strconv"
	"strings"
	"time"
)

// firstUser is the ID of the account that an image's first boot makes or renames.
const firstUser = 1000

// ErrNoUser is in the chain of FindUser's error for an account that does not exist.
var ErrNoUser = errors.New("the image has no user")

// A User is an account on a board.
type User struct {
	Name, Home, Shell string
	UID, GID          int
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
			users = append(users, User{f[0], path.Join("/", f[5]), f[6], uid, gid})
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
		if user.Name == name || name == "" && user.UID == firstUser {
			return user, nil
		}
	}
	if name == "" {
		return User{}, fmt.Errorf("%w with ID %d to log in as; add one, or name another with prepare --user", ErrNoUser, firstUser)
	}
	return User{}, fmt.Errorf("%w %q; add it, or name another with prepare --user", ErrNoUser, name)
}

// CheckLogin fails for an account that no key could open. sshd finds these faults only after it has taken a key.
func (u User) CheckLogin(root fs.FS, now time.Time) error {
	if shell := path.Base(u.Shell); shell == "nologin" || shell == "false" {
		return fmt.Errorf("the user %q has no shell, and so cannot log in; give it one in the image with usermod --shell", u.Name)
	}
	const day = 24 * time.Hour
	lastDay, err := strconv.Atoi(u.shadow(root).expires)
	if err == nil && lastDay > 0 && now.Sub(time.Unix(0, 0))/day >= time.Duration(lastDay) {
		return fmt.Errorf("the account %q has expired, and so cannot log in; renew it in the image with usermod --expiredate ''", u.Name)
	}
	return nil
}

// A shadowEntry is what /etc/shadow says of an account, without the password's hash.
type shadowEntry struct {
	locked     bool
	mustChange bool   // the password must be changed at the next login
	expires    string // in days since 1970, or empty
}

func (u User) shadow(root fs.FS) shadowEntry {
	content, _ := fs.ReadFile(root, "etc/shadow") // Not every system has that file.
	defer clear(content)
	for line := range strings.Lines(string(content)) {
		f := strings.Split(line, ":")
		if len(f) == 9 && f[0] == u.Name {
			return shadowEntry{locked: strings.HasPrefix(f[1], "!"), mustChange: f[2] == "0", expires: f[7]}
		}
	}
	return shadowEntry{}
}
