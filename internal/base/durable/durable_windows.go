package durable

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/windows"
)

// A file cannot be replaced while another program, such as a virus scanner, has it open.
const (
	busyLimit  = 2 * time.Second
	busyPeriod = 20 * time.Millisecond
)

// rename returns once the new name is on the disk. Windows cannot sync a folder, so the file is
// synced again under its new name, which also writes out the disk's journal.
func rename(from, to string) error {
	giveUp := time.Now().Add(busyLimit)
	err := move(from, to)
	for isBusy(err) && time.Now().Before(giveUp) {
		time.Sleep(busyPeriod)
		err = move(from, to)
	}
	if err != nil {
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: err}
	}
	f, err := os.OpenFile(to, os.O_WRONLY, 0)
	if isBusy(err) { // The move itself has asked for a write to the disk.
		return nil
	}
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

func isBusy(err error) bool {
	return errors.Is(err, windows.ERROR_ACCESS_DENIED) || errors.Is(err, windows.ERROR_SHARING_VIOLATION)
}

func move(from, to string) error {
	fromName, err := windows.UTF16PtrFromString(from)
	if err != nil {
		return err
	}
	toName, err := windows.UTF16PtrFromString(to)
	if err != nil {
		return err
	}
	return windows.MoveFileEx(fromName, toName, windows.MOVEFILE_REPLACE_EXISTING|windows.MOVEFILE_WRITE_THROUGH)
}

// Remove removes path, if it exists, so that a power cut does not bring it back. Only a rename can
// be forced to the disk, so the file first gets the temporary name, which nothing reads.
func Remove(path string) error {
	err := rename(path, temporaryFor(path))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return os.Remove(temporaryFor(path))
}
