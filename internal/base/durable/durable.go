// Package durable changes small private files so that a power cut does no harm.
package durable

import (
	"errors"
	"os"
	"path/filepath"
)

// WriteFile replaces path with data, mode 0600. A crash or a power cut leaves
// the old content or the new, never a mixture. Only one process may write a path at
// a time: the temporary file has a fixed name, so that crashes do not pile up files.
func WriteFile(path string, data []byte) error {
	temp, err := writeTemporary(path, data)
	if err != nil {
		return err
	}
	if err := os.Rename(temp, path); err != nil {
		os.Remove(temp)
		return err
	}
	return syncFolderOf(path)
}

// Rehearse returns the error that WriteFile would most likely give, and changes nothing.
func Rehearse(path string, data []byte) error {
	temp, err := writeTemporary(path, data)
	if err != nil {
		return err
	}
	return os.Remove(temp)
}

func writeTemporary(path string, data []byte) (temp string, _ error) {
	temp = path + ".new"
	if err := os.Remove(temp); err != nil && !errors.Is(err, os.ErrNotExist) {
		return "", err
	}
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return "", err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		os.Remove(temp)
	}
	return temp, err
}

// Remove removes path, if it exists, so that a power cut does not bring it back.
func Remove(path string) error {
	if err := os.Remove(path); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return syncFolderOf(path)
}

func syncFolderOf(path string) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
