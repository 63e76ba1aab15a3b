package vmtest

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// makeRoot builds the image $2 with the packages $1, from the host's own mirror. $3 names a release other than the host's.
const makeRoot = `. /etc/os-release
release=${3:-$VERSION_CODENAME}
apt-get indextargets --format "deb \$(REPO_URI) $release main" 'Origin: Debian' "Codename: $VERSION_CODENAME" 'Identifier: Packages' |
	sort -u | mmdebstrap --quiet --variant=essential --format=ext2 --include="$1" "$release" "$2" -
`

// addRoom follows makeRoot. e2fsck exits with 1 once it has added what genext2fs leaves out.
const addRoom = `PATH=$PATH:/usr/sbin
e2fsck -fy "$2" || [ $? = 1 ]
resize2fs "$2" 2G`

// makingRoot keeps parallel tests from making the same image twice.
var makingRoot sync.Mutex

// DebianRoot returns a cached ext2 image of a small Debian with these packages.
func DebianRoot(t *testing.T, packages ...string) string {
	t.Helper()
	return cachedRoot(t, makeRoot, "", packages)
}

// DebianCard is DebianRoot for a release, such as "trixie". The image has room for a guest that writes to it.
func DebianCard(t *testing.T, release string, packages ...string) string {
	t.Helper()
	return cachedRoot(t, makeRoot+addRoom, release, packages)
}

func cachedRoot(t *testing.T, script, release string, packages []string) string {
	t.Helper()
	makingRoot.Lock()
	defer makingRoot.Unlock()
	cache, err := os.UserCacheDir()
	if err != nil {
		t.Fatal(err)
	}
	list := strings.Join(packages, ",")
	image := filepath.Join(cache, "nfcsecd", fmt.Sprintf("root-%.6x.ext2", sha256.Sum256([]byte(release+list))))
	if _, err := os.Stat(image); err == nil {
		return image
	}
	if err := os.MkdirAll(filepath.Dir(image), 0o755); err != nil {
		t.Fatal(err)
	}
	partial := fmt.Sprint(image, ".", os.Getpid())
	defer os.Remove(partial)
	if out, err := exec.CommandContext(t.Context(), "sh", "-ec", script, "sh", list, partial, release).CombinedOutput(); err != nil {
		t.Fatalf("make a Debian root (needs mmdebstrap, genext2fs and uidmap): %v\n%s", err, out)
	}
	if err := os.Rename(partial, image); err != nil {
		t.Fatal(err)
	}
	return image
}
