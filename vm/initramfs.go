package vm

import (
	_ "embed"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

//go:embed init.sh
var initScript []byte

// buildInitramfs returns the guest's first file system. It has no name on the
// host, so a killed caller leaves nothing behind.
func buildInitramfs(cfg Config, k kernel, busybox string, builtModules []string, end endMarker) (*os.File, error) {
	dir, err := os.Getwd()
	if err != nil {
		return nil, err
	}
	modules, err := os.ReadDir(k.modules())
	if err != nil {
		return nil, err
	}

	var a archive
	a.add("init", unix.S_IFREG|0o755, initScript)
	for _, name := range []string{"nfcvm", "nfcvm/bin", "nfcvm/modules"} {
		a.add(name, unix.S_IFDIR|0o755, nil)
	}
	a.add("nfcvm/command", unix.S_IFREG|0o644, commandScript(cfg, dir))
	a.add("nfcvm/end", unix.S_IFREG|0o644, end)
	if err := a.copy("nfcvm/bin/busybox", busybox); err != nil {
		return nil, err
	}
	for _, m := range modules {
		if err := a.copy("nfcvm/modules/"+m.Name(), filepath.Join(k.modules(), m.Name())); err != nil {
			return nil, err
		}
	}
	for _, path := range builtModules {
		if err := a.copy("nfcvm/modules/"+filepath.Base(path), path); err != nil {
			return nil, err
		}
	}
	a.add("TRAILER!!!", 0, nil)

	fd, err := unix.MemfdCreate("initramfs", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	f := os.NewFile(uintptr(fd), "initramfs")
	if _, err := f.Write(a.data); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// commandScript returns the shell script that starts the command.
func commandScript(cfg Config, dir string) []byte {
	env := []string{
		"PATH=" + os.Getenv("PATH") + ":" + GuestDir + "/bin",
		"HOME=" + os.Getenv("HOME"),
		"TMPDIR=/run/tmp",
	}
	// The host's env finds the program: busybox would prefer its own applets.
	words := slices.Concat([]string{"/usr/bin/env", "-i", "--"}, env, cfg.Env, cfg.Command)
	for i, word := range words {
		words[i] = shellQuote(word)
	}
	return fmt.Appendf(nil, "cd %s && exec %s\n", shellQuote(dir), strings.Join(words, " "))
}

func shellQuote(s string) string {
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
