// Command nfcvm runs a command in a virtual machine that has a pair of
// simulated NFC adapters, nfc0 and nfc1.
//
//	nfcvm [-kernel 6.1|6.12|PATH] [-timeout D] [-processors N] [-module FILE.c] -- COMMAND [ARG...]
//	go test -exec nfcvm ./...
//
// The command sees the host's files and the variables that start with NFCSEC_.
// nfcvm exits with the command's status, or with 125 if the run itself failed.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/vm"
)

const statusRunFailed = 125

func main() {
	os.Exit(run(os.Args[1:], os.Stdout, os.Stderr))
}

func run(args []string, stdout, stderr io.Writer) int {
	cfg := vm.Config{Stdout: stdout, Stderr: stderr, Modules: map[string][]byte{}}
	flags := flag.NewFlagSet("nfcvm", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.StringVar(&cfg.Kernel, "kernel", "6.12", "a `series` (6.1 or 6.12), or the path of a linux-image .deb or unpacked tree")
	flags.DurationVar(&cfg.Timeout, "timeout", vm.DefaultTimeout, "limit for the boot and the command")
	flags.IntVar(&cfg.Processors, "processors", 1, "how many processors the guest has")
	flags.Func("module", "build a kernel module from this C `file`, for the command to load", func(path string) (err error) {
		cfg.Modules[strings.TrimSuffix(filepath.Base(path), ".c")], err = os.ReadFile(path)
		return err
	})
	flags.Usage = func() {
		fmt.Fprintln(stderr, "usage: nfcvm [-kernel 6.1|6.12|PATH] [-timeout D] [-processors N] [-module FILE.c] -- COMMAND [ARG...]")
		flags.PrintDefaults()
	}
	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		return 0
	case err != nil:
		return statusRunFailed
	case flags.NArg() == 0:
		flags.Usage()
		return statusRunFailed
	}
	cfg.Command = flags.Args()
	cfg.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return !strings.HasPrefix(v, "NFCSEC_") })

	res, err := vm.Run(context.Background(), cfg)
	if err != nil {
		fmt.Fprintf(stderr, "%snfcvm: %v\n", res.KernelLog, err)
		return statusRunFailed
	}
	return res.Status
}
