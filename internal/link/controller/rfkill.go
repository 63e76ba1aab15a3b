package controller

import (
	"bytes"
	"errors"
	"io/fs"
)

// The two kinds of block.
var (
	ErrSoftBlock = errors.New("blocked by rfkill; run rfkill unblock nfc")
	ErrHardBlock = errors.New("blocked by a hardware switch; turn the switch on, or enable NFC in the firmware")
)

// Blocked returns the rfkill switch that blocks an adapter, or nil. root is the whole file system.
func Blocked(root fs.FS, adapter string) error {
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
		return ErrHardBlock
	case set("soft"):
		return ErrSoftBlock
	}
	return nil
}
