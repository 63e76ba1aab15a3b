package store

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// settleTime is how long the directory must be quiet before it is read, since an editor may
	// remove a file before it writes the new one.
	settleTime = 200 * time.Millisecond

	// swapPeriod is how often the path is looked up again. No event tells of a changed link or a mount.
	swapPeriod = time.Second

	editEvents = unix.IN_CLOSE_WRITE | unix.IN_MOVE | unix.IN_CREATE | unix.IN_DELETE | unix.IN_ATTRIB
)

// Watch calls changed at its start, after each change in the directory, and now and then while the
// directory is swapped, until ctx ends.
func (d *Dir) Watch(ctx context.Context, changed func()) error {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return err
	}
	w := watcher{events: os.NewFile(uintptr(fd), "inotify"), watch: -1}
	defer w.events.Close()
	if _, err := w.aimAt(d.path); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { w.events.Close() })()
	changed()
	for {
		edited, err := w.awaitEdits()
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return err
		}
		moved, _ := w.aimAt(d.path) // A path that leads nowhere is a swap, and is tried again.
		if edited || moved || d.swapped() {
			changed()
		}
	}
}

// A watcher has the events of one directory at a time.
type watcher struct {
	events *os.File
	watch  int // inotify's number for the directory, or -1
}

// aimAt watches the directory at path, and reports whether that is another one than before.
func (w *watcher) aimAt(path string) (moved bool, _ error) {
	raw, err := w.events.SyscallConn()
	if err != nil {
		return false, err
	}
	before := w.watch
	closed := raw.Control(func(fd uintptr) {
		w.watch, err = unix.InotifyAddWatch(int(fd), path, editEvents)
		if w.watch != before && before >= 0 {
			_, _ = unix.InotifyRmWatch(int(fd), uint32(before)) // The watch may have gone with its directory.
		}
	})
	return w.watch != before, errors.Join(closed, err)
}

// awaitEdits returns true once some edits have settled, or false after swapPeriod without any.
func (w *watcher) awaitEdits() (edited bool, _ error) {
	buf := make([]byte, 4096)
	for quiet := swapPeriod; ; quiet = settleTime {
		_ = w.events.SetReadDeadline(time.Now().Add(quiet)) // Read fails too if the file is closed.
		_, err := w.events.Read(buf)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return edited, nil
		}
		if err != nil {
			return false, err
		}
		edited = true
	}
}
