// Package prepared has what the daemon and nfcsec know of a board that nfcsec-provision has prepared.
package prepared

import (
	"os"
	"path/filepath"
)

const (
	// Folder holds the state of nfcsec-provision, below a board's root.
	Folder = "var/lib/nfcsec-provision"

	// Service is the name that nfcsec-provision holds on a board.
	Service = "provision"
	// NetworkService is its second name, for installers.
	NetworkService = "provision.network"
)

// IsBoard reports whether a root file system has been prepared. Any user may ask.
func IsBoard(root string) bool {
	_, err := os.Stat(filepath.Join(root, Folder))
	return err == nil
}
