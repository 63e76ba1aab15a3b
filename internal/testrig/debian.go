package testrig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
)

var unpacking sync.Mutex

// Unpacked returns a cached folder with the files of Debian packages, which are not installed.
func Unpacked(packages ...string) (root string, _ error) {
	unpacking.Lock()
	defer unpacking.Unlock()
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	// Another process may be doing the same, so the folder appears only once it is whole.
	const fetch = `root=$1; shift
		[ ! -d "$root" ] || exit 0
		mkdir -p "$root.$$" && cd "$root.$$"
		trap 'rm -rf "$root.$$"' EXIT
		apt-get download "$@"
		for deb in ./*.deb; do dpkg-deb -x "$deb" .; done
		mv -T "$root.$$" "$root" || [ -d "$root" ]`
	root = filepath.Join(cache, "nfcsecd", strings.Join(packages, "+"))
	if out, err := exec.Command("sh", append([]string{"-ec", fetch, "-", root}, packages...)...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("fetch %s (if apt's lists are stale, run apt-get update): %w\n%s", packages, err, out)
	}
	return root, nil
}
