// Nfcsec-provision gives a board with no screen its Wi-Fi and its ssh keys, by a touch.
package main

import (
	"os"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision"
)

func main() { os.Exit(provision.Main()) }
