package image

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

// neededRoom is what each file system must have free, in bytes.
const neededRoom = 256 << 10

// Changes are those that an image needs. Nothing is written before Apply.
type Changes struct {
	// Notes tell the user what was mended, and what is left to do.
	Notes []string

	im      *Image
	steps   []func() error
	problem error // the first

	stateFolder  string   // the daemon's
	movedFolders []string // the state folders that are not where their units expect them
}

func (c *Changes) note(message string) {
	if !slices.Contains(c.Notes, message) {
		c.Notes = append(c.Notes, message)
	}
}

func (c *Changes) refuse(message string) {
	if c.problem == nil {
		c.problem = errors.New(message)
	}
}

// add plans a step for each place of a location, and refuses a location that the step could not change.
func (c *Changes) add(l location, step func(place string) error) {
	if l.broken != "" {
		c.refuse(fmt.Sprintf("the image's link /%s leads to nothing; mount the partition that has its target, or make that folder", l.broken))
	}
	if len(l.places) == 0 {
		c.refuse(fmt.Sprintf("the board keeps /%s only in memory, since %s; put it on a partition", l.name, l.inMemory))
	}
	c.checkMounted(l)
	for _, place := range l.places {
		c.checkWritable(path.Dir(place))
		c.steps = append(c.steps, func() error { return step(place) })
	}
}

// checkMounted tells a card, whose partitions must all be there, from a folder that is yet to be packed.
func (c *Changes) checkMounted(l location) {
	if l.partition == "" || c.im.isMountPoint(l.partition) {
		return
	}
	folder := filepath.Join(c.im.folder.Name(), l.partition)
	if c.im.isMountPoint(".") {
		c.refuse(fmt.Sprintf("the board has /%s on another partition, which is not mounted; mount that at %q", l.name, folder))
	}
	c.note(fmt.Sprintf("the board mounts another partition over %q; make that partition from what is now in that folder", folder))
}

func (c *Changes) checkWritable(place string) {
	for _, err := c.im.folder.Stat(place); err != nil && place != "."; _, err = c.im.folder.Stat(place) {
		place = path.Dir(place)
	}
	folder := filepath.Join(c.im.folder.Name(), place)
	var system unix.Statfs_t
	switch err := errors.Join(unix.Access(folder, unix.W_OK|unix.X_OK), unix.Statfs(folder, &system)); {
	case errors.Is(err, unix.EROFS):
		c.refuse(fmt.Sprintf("%q is mounted read-only on this machine; mount it for writing", folder))
	case err != nil:
		c.refuse(fmt.Sprintf("cannot change %q (%v); run this as root", folder, err))
	case system.Blocks > 0 && system.Bfree*uint64(system.Bsize) < neededRoom:
		c.refuse(fmt.Sprintf("the file system of %q is full; make %d KiB free", folder, neededRoom>>10))
	}
}

// write plans a file that any user may read. A file that exists keeps its mode.
func (c *Changes) write(name, content string) {
	mode := fs.FileMode(0o644)
	if info, err := c.im.Stat(name); err == nil {
		mode = info.Mode().Perm()
	}
	c.add(c.im.locate(name), func(place string) error { return c.im.put(place, []byte(content), mode) })
}

// link plans a link, unless the name exists.
func (c *Changes) link(name, target string) {
	if c.im.has(name) {
		return
	}
	c.add(c.im.locateLink(name), func(place string) error {
		if err := c.im.folder.MkdirAll(path.Dir(place), 0o755); err != nil {
			return err
		}
		_ = c.im.folder.Remove(place) // A link that leads to nothing may be there.
		return c.im.folder.Symlink("/"+target, place)
	})
}

// remove plans the removal of what is at a location, if anything is.
func (c *Changes) remove(l location) {
	if _, exists := c.im.firstOf(l); exists {
		c.add(l, c.im.folder.RemoveAll)
	}
}

// empty plans a private folder with nothing in it. The folder itself stays, since it may be a mount point.
func (c *Changes) empty(name string) {
	c.add(c.im.locate(name), func(place string) error {
		folder := c.im.folder
		if err := folder.MkdirAll(place, 0o755); err != nil {
			return err
		}
		entries, err := fs.ReadDir(folder.FS(), place)
		for _, entry := range entries {
			err = errors.Join(err, folder.RemoveAll(path.Join(place, entry.Name())))
		}
		return errors.Join(err, folder.Chmod(place, 0o700))
	})
}

// put leaves the old content or the new.
func (im *Image) put(place string, content []byte, mode fs.FileMode) error {
	if err := im.folder.MkdirAll(path.Dir(place), 0o755); err != nil {
		return err
	}
	temporary := place + ".new"
	_ = im.folder.Remove(temporary) // Only a crash leaves one.
	if err := im.folder.WriteFile(temporary, content, mode); err != nil {
		return err
	}
	return im.folder.Rename(temporary, place)
}

// Apply makes the changes, and gives the image an identity, a setup code and a state.
func (c *Changes) Apply(identity fs.FS, code setupcode.Code, state board.State) error {
	defer unix.Umask(unix.Umask(0o022)) // The board's other users must be able to read its settings.
	steps := append(c.steps, func() error { return c.copyIdentity(identity) })
	if !state.NoLabel {
		steps = append(steps, func() error { return c.putSecret(board.CodeFile, []byte(code.Reveal()+"\n")) })
	}
	// The state was removed first, and comes last, since the service starts only if there is one.
	steps = append(steps, func() error { return c.putSecret(board.StateFile, state.Encode()) })
	for _, step := range steps {
		if err := step(); err != nil {
			return fmt.Errorf("the image is only half prepared, and cannot be set up (%w); mend that, and prepare it again", err)
		}
	}
	unix.Sync()
	return nil
}

func (c *Changes) copyIdentity(identity fs.FS) error {
	files, err := fs.ReadDir(identity, ".")
	if err != nil {
		return err
	}
	for _, file := range files {
		content, err := fs.ReadFile(identity, file.Name())
		if err == nil {
			err = c.putSecret(path.Join(c.stateFolder, file.Name()), content)
		}
		clear(content)
		if err != nil {
			return err
		}
	}
	return nil
}

// putSecret writes only to the uppermost layer. The file gets its folder's owner, since systemd
// gives a service the files of a folder only if that folder is not yet the service's.
func (c *Changes) putSecret(name string, content []byte) error {
	place := c.im.locate(name).places[0]
	if err := c.im.put(place, content, 0o600); err != nil {
		return err
	}
	folder, err := c.im.folder.Stat(path.Dir(place))
	if err != nil {
		return err
	}
	owner := folder.Sys().(*syscall.Stat_t)
	return c.im.folder.Lchown(place, int(owner.Uid), int(owner.Gid))
}

// isLocked reports whether a daemon uses a folder.
func (im *Image) isLocked(name string) bool {
	file, err := im.Open(name)
	if err != nil {
		return false
	}
	defer file.Close()
	return errors.Is(unix.Flock(int(file.(*os.File).Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
}
