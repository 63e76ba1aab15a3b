//go:build vm

package files

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/vmtest"
)

// A disk is how to make and mount a file system on $DEVICE at $DIR. Its files all belong to user 4321.
type disk struct {
	script      string
	ignoresCase bool
	hasNoColon  bool
}

var disks = map[string]disk{
	"vfat":       {"mkfs.vfat $DEVICE; mount -t vfat -o uid=4321,umask=0,utf8 $DEVICE $DIR", true, true},
	"exfat":      {"mkfs.exfat $DEVICE; mount -i -t exfat -o uid=4321,umask=0 $DEVICE $DIR", true, true},
	"ntfs3":      {"mkntfs -Qq $DEVICE; mount -t ntfs3 -o nocase,windows_names $DEVICE $DIR", true, true},
	"exfat-fuse": {"mkfs.exfat $DEVICE; mount.exfat-fuse -o uid=4321 $DEVICE $DIR", true, true},
	"ntfs-3g":    {"mkntfs -Qq $DEVICE; ntfs-3g -o uid=4321 $DEVICE $DIR", false, false},
	"lowntfs-3g": {"mkntfs -Qq $DEVICE; lowntfs-3g -o ignore_case $DEVICE $DIR", true, false},
}

func TestVMDisks(t *testing.T) {
	t.Setenv("NFCSEC_KERNEL", cmp.Or(os.Getenv("NFCSEC_KERNEL"), "6.12")) // Debian's 6.1 has no ntfs3.
	vmtest.Run(t, func(t *testing.T) {
		shell(t, "modprobe -a loop vfat exfat ntfs3 nls_cp437 nls_ascii nls_utf8; [ -e /dev/fuse ] || modprobe fuse")
		for name, d := range disks {
			t.Run(name, func(t *testing.T) {
				p := newPair(t)
				shell(t, `truncate -s 16M "$IMAGE"; DEVICE=$(losetup -f --show "$IMAGE"); `+d.script, "IMAGE="+t.TempDir()+"/image", "DIR="+p.receiver.Dir)
				defer shell(t, `umount -d "$DIR"`, "DIR="+p.receiver.Dir)
				p.testStoring()
				p.testResumeAndCleanUp()
				p.testNames(d)
			})
		}
	})
}

func shell(t *testing.T, script string, env ...string) {
	t.Helper()
	log := t.TempDir() + "/log" // A FUSE daemon would keep a pipe open.
	cmd := exec.Command("sh", "-ec", `PATH=/usr/sbin:$PATH; exec >"$0" 2>&1; `+script, log)
	cmd.Env = append(os.Environ(), env...)
	if err := cmd.Run(); err != nil {
		said, _ := os.ReadFile(log)
		t.Fatalf("%s: %v\n%s", script, err, said)
	}
}

// has requires the receiver's copies to have the content and, as closely as FAT can, the time.
func (p *pair) has(paths ...string) {
	p.Helper()
	for _, path := range paths {
		got, gotErr := os.ReadFile(p.at(path))
		want, wantErr := os.ReadFile(path)
		info, statErr := os.Stat(p.at(path))
		p.must(errors.Join(gotErr, wantErr, statErr))
		if !bytes.Equal(got, want) || info.ModTime().Sub(sometime).Abs() > 2*time.Second {
			p.Errorf("%s has %d of %d bytes, from %v", path, len(got), len(want), info.ModTime())
		}
	}
}

var sometime = time.Date(2020, 2, 3, 4, 5, 7, 8, time.UTC)

func (p *pair) writeDated(path string, content []byte) {
	p.write(path, content)
	p.must(os.Chtimes(path, sometime, sometime))
}

func (p *pair) testStoring() {
	all := []string{"Small.txt", "Large.bin", "Top/Küche/Deep.txt"}
	for round := range 2 {
		for i, path := range all {
			p.writeDated(path, testrig.Pattern(uint64(round), []int{5, 20_000, 100}[i]))
		}
		for _, path := range []string{"Small.txt", "Large.bin", "Top"} {
			if round > 0 {
				p.fails("exists", path)
				p.receiver.Force = true
			}
			p.sends(path)
			p.receiver.Force = false
			p.sends(path) // It is equal now.
		}
		p.has(all...)
	}
}

func (p *pair) testResumeAndCleanUp() {
	const size = 40_000
	p.writeDated("broken", testrig.Pattern(1, size))
	p.writeDated("dropped", testrig.Pattern(2, size))
	p.breakAfter = size * 3 / 4
	p.fails("reset", "broken")
	p.fails("reset", "dropped")
	p.breakAfter = 0
	if cost := p.sends("broken"); cost > size/2 {
		p.Errorf("the retry cost %d", cost)
	}
	p.has("broken")
	partials, _ := filepath.Glob(p.at(".*"))
	if len(partials) != 1 {
		p.Fatalf("the hidden files are %q", partials)
	}
	p.must(errors.Join(os.Chtimes(partials[0], sometime, sometime), p.receiver.Prepare()))
}

func (p *pair) testNames(d disk) {
	p.receiver.Force = true
	p.writeDated("docs/a first", nil)
	p.writeDated("docs/Plan.txt", []byte("first"))
	p.writeDated("docs/plan.txt", []byte("second"))
	p.writeDated("12:00", nil)
	before := p.tree(p.receiver.Dir)
	if d.ignoresCase {
		p.fails("cannot tell", "docs")
	}
	if d.hasNoColon {
		p.fails("cannot hold the name", "12:00")
	}
	if after := p.tree(p.receiver.Dir); !maps.Equal(before, after) {
		p.Errorf("the refusals left %q", slices.Sorted(maps.Keys(after)))
	}
	if !d.ignoresCase {
		p.sends("docs", "12:00")
		p.has("docs/Plan.txt", "docs/plan.txt", "12:00")
	}
	// A disk that keeps no case cannot know that this is another name.
	if _, keepsCase := before["Small.txt"]; d.ignoresCase && keepsCase {
		p.writeDated("SMALL.TXT", []byte("other"))
		p.fails("there already", "SMALL.TXT")
		p.has("Small.txt")
	}
	if hidden, _ := filepath.Glob(p.at(".*")); len(hidden) > 0 {
		p.Errorf("%q are left", hidden)
	}
}
