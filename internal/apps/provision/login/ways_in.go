package login

import (
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// keyFileNames are where sshd looks for a user's keys by default, below the home folder.
var keyFileNames = []string{".ssh/authorized_keys", ".ssh/authorized_keys2"}

// maxWaysIn keeps a list of them within one line of the protocol.
const maxWaysIn = 16

// A keyFile lets ssh keys into an account.
type keyFile struct {
	Account
	name string // below the user's home folder
}

func (k keyFile) String() string {
	return fmt.Sprintf("the ssh keys of %s in %s", k.Name, path.Join(k.Home, k.name))
}

// keyFiles returns those of every account, if they are not empty.
func keyFiles(root string) ([]keyFile, error) {
	users, err := allUsers(os.DirFS(root))
	var files []keyFile
	for _, user := range users {
		account := Account{user, root}
		for _, name := range keyFileNames {
			// A link counts even if it leads nowhere, since its target may come later.
			info, statErr := os.Lstat(account.path(path.Join(user.Home, name)))
			if statErr == nil && info.Size() > 0 {
				files = append(files, keyFile{account, name})
			}
		}
	}
	return files, err
}

// inHomeFolder calls use with the file's home folder. The user controls that folder, so no link may lead out of it.
func (k keyFile) inHomeFolder(use func(home *os.Root) error) error {
	home, err := os.OpenRoot(k.path(k.Home))
	if err != nil {
		return err
	}
	defer home.Close()
	return use(home)
}

// RemoveKeys removes the ssh keys of every account below a root.
func RemoveKeys(root string) error {
	files, err := keyFiles(root)
	for _, k := range files {
		if removeErr := k.RemoveKeyFile(path.Join(k.Home, k.name)); removeErr != nil {
			err = errors.Join(err, fmt.Errorf("%v stay: %w", k, removeErr))
		}
	}
	return err
}

// HomeIsInSandbox reports whether the service's own unit lets it write to the user's home folder.
func (u User) HomeIsInSandbox() bool {
	return strings.HasPrefix(u.Home, "/home/") || strings.HasPrefix(u.Home, "/var/home/") || u.Home == "/root"
}

// canBeRemoved foresees whether RemoveKeys will remove the file.
func (k keyFile) canBeRemoved() bool {
	reachErr := k.inHomeFolder(func(home *os.Root) error {
		_, err := home.Lstat(k.name)
		return err
	})
	folder := k.path(path.Join(k.Home, path.Dir(k.name)))
	return k.HomeIsInSandbox() && reachErr == nil && unix.Access(folder, unix.W_OK) == nil
}

// LastingWaysIn names the logins below a root that a reset cannot remove.
func LastingWaysIn(root string) []string { return waysIn(root, keyFile.canBeRemoved) }

// OtherWaysIn names the logins besides the account's keys.
func (a Account) OtherWaysIn() []string {
	return waysIn(a.Root, func(k keyFile) bool { return k.Home == a.Home })
}

func waysIn(root string, passOver func(keyFile) bool) []string {
	var ways []string
	files, err := keyFiles(root)
	if err != nil {
		ways = append(ways, fmt.Sprintf("the ssh keys of any account (%v)", err))
	}
	for _, k := range slices.DeleteFunc(files, passOver) {
		ways = append(ways, k.String())
	}
	return limit(append(ways, sshdWaysIn(os.DirFS(root))...))
}

func limit(ways []string) []string {
	if len(ways) <= maxWaysIn {
		return ways
	}
	return append(ways[:maxWaysIn], fmt.Sprintf("%d more", len(ways)-maxWaysIn))
}
