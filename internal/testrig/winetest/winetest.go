// Package winetest runs Windows programs under Wine, in namespaces of its own. It needs no root, and
// installs nothing.
package winetest

import (
	"bufio"
	"bytes"
	"context"
	_ "embed" // for the scripts
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
)

//go:embed fetch.sh
var fetchScript string

// holdScript lays Wine over /usr, starts its server, and keeps the namespaces until its input ends.
const holdScript = `umask 022
mount --make-rprivate /
mount -t proc proc /proc
mount -t tmpfs tmpfs /run
mkdir -p /run/user/0 "$WINEPREFIX"
ip link set lo up
mount -t overlay overlay -o "lowerdir=$1/usr:/usr" /usr
/usr/lib/wine/wineserver64 --persistent >&2
` + Loader + ` wineboot --init >&2
echo ready
cat`

// Loader is the program that runs a Windows one, for [Wine.Command].
const Loader = "/usr/lib/wine/wine64"

// A Wine is one Windows machine, with no network but its own loopback.
type Wine struct {
	// Prefix holds its disk, as drive_c.
	Prefix string

	dir    string
	env    []string
	holder *exec.Cmd
	hold   io.Closer
}

// Start makes a new machine in dir. Its programs also get env.
func Start(dir string, env ...string) (*Wine, error) {
	root, err := fetch()
	if err != nil {
		return nil, err
	}
	w := &Wine{Prefix: filepath.Join(dir, "wine"), dir: dir}
	// Wine's server aborts if TMPDIR is set, so nothing of this process's environment is passed on.
	w.env = slices.Concat(env, []string{
		"PATH=/usr/bin:/usr/sbin", "LANG=C.UTF-8", "HOME=" + dir, "WINEPREFIX=" + w.Prefix, "WINESERVER=/usr/lib/wine/wineserver64",
		"WINEDEBUG=-all", "WINEDLLOVERRIDES=mscoree=;mshtml=",
	})
	w.holder = exec.Command("sh", "-ec", holdScript, "sh", root)
	w.holder.Env = w.env
	w.holder.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS | syscall.CLONE_NEWNET | syscall.CLONE_NEWPID,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	return w, w.startHolder()
}

func fetch() (root string, _ error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	root = filepath.Join(cache, "nfcsecd", "wine-trixie")
	out, err := exec.Command("sh", "-ec", fetchScript, "sh", root).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("fetch Wine (if apt's lists are stale, run apt-get update): %w\n%s", err, out)
	}
	return root, nil
}

func (w *Wine) startHolder() (err error) {
	var log bytes.Buffer
	w.holder.Stderr = &log
	w.hold, err = w.holder.StdinPipe()
	if err != nil {
		return err
	}
	out, err := w.holder.StdoutPipe()
	if err != nil {
		return err
	}
	if err := w.holder.Start(); err != nil {
		return err
	}
	if _, err := bufio.NewReader(out).ReadString('\n'); err != nil {
		return fmt.Errorf("start Wine in a user namespace: %w\n%s", w.holder.Wait(), &log)
	}
	return nil
}

// Command prepares a Linux program that runs in the machine's namespaces, in its folder.
func (w *Wine) Command(ctx context.Context, words ...string) *exec.Cmd {
	enter := []string{"--target", strconv.Itoa(w.holder.Process.Pid), "--user", "--preserve-credentials", "--mount", "--net", "--pid", "env", "--chdir", w.dir}
	cmd := exec.CommandContext(ctx, "nsenter", append(enter, words...)...)
	cmd.Env = w.env
	return cmd
}

// Close ends every process of the machine.
func (w *Wine) Close() error {
	w.hold.Close()
	return w.holder.Wait()
}
