// Nfcsec uses nfcsecd from the command line.
package main

import (
	"os"

	"github.com/nfcsecd/nfcsecd/internal/apps/cli"
)

func main() { os.Exit(cli.Main()) }
