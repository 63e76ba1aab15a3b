package board

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// keyFileNames are where sshd looks for a user's keys by default, below the home folder.
var keyFileNames = []string{".ssh/authorized_keys", ".ssh/authorized_keys2"}

// A keyFile lets ssh keys into an account.
type keyFile struct {
	user User
	name string // below the user's home folder
}

func (k keyFile) String() string {
	return fmt.Sprintf("the ssh keys of %s in %s", k.user.Name, path.Join(k.user.home, k.name))
}

// keyFiles returns those of every account, if they are not empty.
func (m Machine) keyFiles() ([]keyFile, error) {
	users, err := allUsers(os.DirFS(m.Root))
	var files []keyFile
	for _, user := range users {
		for _, name := range keyFileNames {
			info, statErr := os.Stat(m.path(path.Join(user.home, name)))
			if statErr == nil && info.Size() > 0 {
				files = append(files, keyFile{user, name})
			}
		}
	}
	return files, err
}

// inHome calls use with a key file's home folder. The user controls that folder, so no link may lead out of it.
func (m Machine) inHome(k keyFile, use func(home *os.Root) error) error {
	home, err := os.OpenRoot(m.path(k.user.home))
	if err != nil {
		return err
	}
	defer home.Close()
	return use(home)
}

// removeKeys removes the ssh keys of every account.
func (m Machine) removeKeys() error {
	files, err := m.keyFiles()
	for _, k := range files {
		removeErr := m.inHome(k, func(home *os.Root) error { return home.Remove(k.name) })
		if removeErr != nil && !errors.Is(removeErr, fs.ErrNotExist) { // Two accounts may share a home.
			err = errors.Join(err, fmt.Errorf("%v stay: %w", k, removeErr))
		}
	}
	return err
}

// canRemove foresees whether removeKeys will remove a file.
func (m Machine) canRemove(k keyFile) bool {
	// The service's unit lets it write to no other homes.
	inSandbox := strings.HasPrefix(k.user.home, "/home/") || k.user.home == "/root"
	reachErr := m.inHome(k, func(home *os.Root) error {
		_, err := home.Lstat(k.name)
		return err
	})
	folder := m.path(path.Join(k.user.home, path.Dir(k.name)))
	return inSandbox && reachErr == nil && unix.Access(folder, unix.W_OK) == nil
}

// lastingWaysIn names the logins that a reset cannot remove.
func (m Machine) lastingWaysIn() []string { return m.waysIn(m.canRemove) }

// otherWaysIn names the logins besides one user's keys.
func (m Machine) otherWaysIn(user User) []string {
	return m.waysIn(func(k keyFile) bool { return k.user.home == user.home })
}

func (m Machine) waysIn(passOver func(keyFile) bool) []string {
	var ways []string
	files, err := m.keyFiles()
	if err != nil {
		ways = append(ways, fmt.Sprintf("the ssh keys of any account (%v)", err))
	}
	for _, k := range slices.DeleteFunc(files, passOver) {
		ways = append(ways, k.String())
	}
	ways = append(ways, sshdWaysIn(os.DirFS(m.Root))...)
	if len(ways) > maxWaysIn {
		ways = append(ways[:maxWaysIn], fmt.Sprintf("%d more", len(ways)-maxWaysIn))
	}
	return ways
}

// maxWaysIn keeps a list of them within one line of the protocol.
const maxWaysIn = 16
