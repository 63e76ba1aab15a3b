// Nfcsecd gives programs encrypted channels to the device that this one is
// tapped against.
package main

import (
	"os"

	"github.com/nfcsecd/nfcsecd/internal/daemon"
)

func main() { os.Exit(daemon.Main()) }
