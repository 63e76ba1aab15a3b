// Package rfkill reads an adapter's radio switch from sysfs.
package rfkill

import (
	"bytes"
	"errors"
	"io/fs"
)

// The two kinds of block.
var (
	ErrSoft = errors.New("blocked by rfkill; run rfkill unblock nfc")
	ErrHard = errors.New("blocked by a hardware switch; turn the switch on, or enable NFC in the firmware")
)

// Check returns what blocks an adapter, or nil. root is the whole file system.
func Check(root fs.FS, adapter string) error {
	set := func(attribute string) bool {
		paths, _ := fs.Glob(root, "sys/class/nfc/"+adapter+"/rfkill*/"+attribute)
		if len(paths) == 0 {
			return false
		}
		value, _ := fs.ReadFile(root, paths[0])
		return bytes.HasPrefix(value, []byte("1"))
	}
	switch {
	case set("hard"):
		return ErrHard
	case set("soft"):
		return ErrSoft
	}
	return nil
}
