// Package private makes files that only this user can reach, checks that they still are, and says
// where they belong.
package private

import (
	"cmp"
	"os"
	"os/user"
	"path/filepath"
	"runtime"
)

// StateFolder returns the folder for what this user's commands keep, as is usual on this system. It
// returns "" if the system names none.
func StateFolder() string {
	base := stateHome()
	if base == "" {
		return ""
	}
	return filepath.Join(base, "nfcsec")
}

func stateHome() string {
	switch runtime.GOOS {
	case "windows":
		return os.Getenv("LocalAppData") // A roaming profile would copy the identity to other machines.
	case "darwin":
		folder, _ := os.UserConfigDir() // It is empty after an error.
		return folder
	}
	home := os.Getenv("HOME")
	account, err := user.Current()
	if home == "" && err == nil {
		home = account.HomeDir
	}
	return cmp.Or(os.Getenv("XDG_STATE_HOME"), filepath.Join("/", home, ".local/state"))
}
