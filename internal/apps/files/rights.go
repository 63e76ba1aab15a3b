//go:build linux

package files

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// accessAttributes are the extended attributes that decide who can read a file.
var accessAttributes = []string{"system.posix_acl_access", "security.selinux", "security.SMACK64"}

// umask can be read only by setting it, so that is done before any goroutine starts.
var umask = func() uint32 {
	mask := unix.Umask(0o077)
	unix.Umask(mask)
	return uint32(mask)
}()

// setNewRights gives a new file the sender's rights to read it. It is never executable.
func setNewRights(f *os.File, e entry) {
	_ = unix.Fchmod(int(f.Fd()), (e.mode&0o644|0o600)&^umask) // FAT has no rights, and a failure leaves the file private.
}

func errRightsLost(below string, cause error) error {
	return fmt.Errorf("replacing %q would change who can read it (%w); receive as its owner or as root, or remove it first", below, cause)
}

// checkCanKeepOwner tells early what copyRights would find out.
func (d *destination) checkCanKeepOwner(below string, old unix.Stat_t) error {
	if os.Geteuid() == 0 || d.isOwn(old.Uid) {
		return nil
	}
	return errRightsLost(below, errors.New("it is another user's"))
}

// copyRights gives f the owner, group, mode and access list of the file that it is to
// replace. It reports false if there is none.
func copyRights(f *os.File, folder int, name string, e entry) (exists bool, err error) {
	var old, ours unix.Stat_t
	fd := int(f.Fd())
	if err := unix.Fstatat(folder, name, &old, unix.AT_SYMLINK_NOFOLLOW); errors.Is(err, unix.ENOENT) {
		return false, nil
	} else if err = errors.Join(err, unix.Fstat(fd, &ours)); err != nil {
		return false, cannotStore(e.path, err)
	}
	if err := checkSameKind(e, old); err != nil {
		return true, err
	}
	if old.Uid != ours.Uid || old.Gid != ours.Gid {
		err = unix.Fchown(fd, int(old.Uid), int(old.Gid))
	}
	for _, attribute := range accessAttributes {
		if err == nil {
			err = copyAttribute(fd, fmt.Sprintf("/proc/self/fd/%d/%s", folder, name), attribute)
		}
	}
	if err == nil && old.Mode&0o777 != ours.Mode&0o777 {
		if err = unix.Fchmod(fd, old.Mode&0o777); isUnsupported(err) { // A disk without modes has no rights to lose.
			err = nil
		}
	}
	if err != nil {
		return true, errRightsLost(e.path, err)
	}
	return true, nil
}

// copyAttribute goes by the old file's path, since the receiver may have no right to open it.
func copyAttribute(fd int, oldPath, attribute string) error {
	const maxAttribute = 64 << 10
	value := func(get func([]byte) (int, error)) ([]byte, error) {
		buf := make([]byte, maxAttribute)
		n, err := get(buf)
		if errors.Is(err, unix.ENODATA) || isUnsupported(err) {
			return nil, nil
		}
		return buf[:max(n, 0)], err
	}
	old, oldErr := value(func(b []byte) (int, error) { return unix.Lgetxattr(oldPath, attribute, b) })
	ours, ourErr := value(func(b []byte) (int, error) { return unix.Fgetxattr(fd, attribute, b) })
	switch err := errors.Join(oldErr, ourErr); {
	case err != nil || slices.Equal(old, ours):
		return err
	case old == nil: // The new file has inherited one from its folder.
		return unix.Fremovexattr(fd, attribute)
	}
	return unix.Fsetxattr(fd, attribute, old, 0)
}
