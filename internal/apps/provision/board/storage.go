package board

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

// needsToLast notes a path that holds a part of the set-up.
func (s *setUp) needsToLast(path string) {
	if !s.machine.Lasts(s.machine.path(path)) {
		s.inMemory = append(s.inMemory, path)
	}
}

func (s *setUp) warnOfMemory() {
	s.needsToLast("/" + Folder)
	s.needsToLast("/" + DaemonFolder)
	if len(s.inMemory) > 0 {
		s.warn(plan.NotLasting, fmt.Sprintf("the set-up will not outlast a restart, since the board keeps changes to %s only in memory, as under an overlay; turn that off, or put those on a data partition", strings.Join(s.inMemory, ", ")))
	}
}

// canWrite reports whether a folder's file system would take a file from any user. It writes
// nothing, since any stranger can make the service ask.
func canWrite(folder string) bool {
	var system unix.Statfs_t
	if unix.Statfs(folder, &system) != nil {
		return false
	}
	isFull := system.Blocks > 0 && system.Bavail == 0
	return system.Flags&unix.ST_RDONLY == 0 && !isFull
}

// lasts reports false if changes to a path are known to stay in memory.
func lasts(path string) bool {
	mounts, _ := mountinfo.GetMounts(nil) // Without the list, nothing is known.
	// The service's sandbox covers some folders with a piece of /run.
	mounts = slices.DeleteFunc(mounts, func(m *mountinfo.Info) bool { return strings.Contains(m.Root, "/systemd/inaccessible") })
	return lastsOn(mounts, path)
}

func lastsOn(mounts []*mountinfo.Info, path string) bool {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	holder := mountOf(mounts, path)
	if holder == nil {
		return true
	}
	if holder.FSType != "overlay" {
		return holder.FSType != "tmpfs" && holder.FSType != "ramfs"
	}
	_, upper, _ := strings.Cut(holder.VFSOptions, "upperdir=")
	upper, _, _ = strings.Cut(upper, ",")
	// An initramfs gives the path that the upper layer had there. Such a layer is mostly in memory,
	// and it counts as that, since its path leads back to an overlay.
	others := slices.DeleteFunc(slices.Clone(mounts), func(m *mountinfo.Info) bool { return m == holder })
	return mountOf(others, upper) != nil && lastsOn(others, upper)
}

// mountOf returns the uppermost mount that holds a path, or nil.
func mountOf(mounts []*mountinfo.Info, path string) (holder *mountinfo.Info) {
	for _, m := range mounts {
		holds := strings.HasPrefix(path+"/", strings.TrimSuffix(m.Mountpoint, "/")+"/")
		if holds && (holder == nil || len(m.Mountpoint) >= len(holder.Mountpoint)) {
			holder = m
		}
	}
	return holder
}
