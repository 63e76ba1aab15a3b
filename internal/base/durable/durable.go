// Package durable changes small private files so that a power cut does no harm.
package durable

import (
	"errors"
	"os"

	"github.com/nfcsecd/nfcsecd/internal/base/private"
)

// WriteFile replaces path with data, for this user alone. A crash or a power cut leaves
// the old content or the new, never a mixture. Only one process may write a path at
// a time: the temporary file has a fixed name, so that crashes do not pile up files.
func WriteFile(path string, data []byte) error {
	temp, err := writeTemporary(path, data)
	if err != nil {
		return err
	}
	if err := rename(temp, path); err != nil {
		os.Remove(temp)
		return err
	}
	return nil
}

// Rehearse returns the error that WriteFile would most likely give, and changes nothing.
func Rehearse(path string, data []byte) error {
	temp, err := writeTemporary(path, data)
	if err != nil {
		return err
	}
	return os.Remove(temp)
}

func temporaryFor(path string) string { return path + ".new" }

func writeTemporary(path string, data []byte) (temp string, _ error) {
	temp = temporaryFor(path)
	if err := os.Remove(temp); err != nil && !errors.Is(err, os.ErrNotExist) {
		return "", err
	}
	f, err := private.Create(temp)
	if err != nil {
		return "", err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		os.Remove(temp)
	}
	return temp, err
}
