package vm

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// fingerprintBytes is how much of a hash goes into a cache key.
const fingerprintBytes = 8

// tree is an unpacked kernel package.
type tree struct {
	release string            // as uname -r prints it
	image   string            // path of vmlinuz
	modules map[string]string // path by module name
	builtin map[string]bool   // by module name
}

func openTree(root string) (tree, error) {
	images, err := fs.Glob(os.DirFS(root), "boot/vmlinuz-*")
	if err != nil {
		return tree{}, err
	}
	if len(images) != 1 {
		return tree{}, fmt.Errorf("found %d files named boot/vmlinuz-*, not one; give one versioned linux-image package, packed or unpacked", len(images))
	}
	t := tree{
		release: strings.TrimPrefix(images[0], "boot/vmlinuz-"),
		image:   filepath.Join(root, images[0]),
		modules: map[string]string{},
		builtin: map[string]bool{},
	}

	dir := filepath.Join(root, "usr/lib/modules", t.release)
	if !exists(dir) {
		dir = filepath.Join(root, "lib/modules", t.release)
	}
	builtin, err := os.ReadFile(filepath.Join(dir, "modules.builtin"))
	if err != nil {
		return tree{}, fmt.Errorf("no modules for Linux %s: %w; install them under lib/modules in the same tree", t.release, err)
	}
	for path := range strings.FieldsSeq(string(builtin)) {
		t.builtin[moduleName(path)] = true
	}
	return t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && strings.Contains(entry.Name(), ".ko") {
			t.modules[moduleName(path)] = path
		}
		return err
	})
}

func (t tree) files() []string {
	return append(slices.Sorted(maps.Values(t.modules)), t.image)
}

// moduleName turns a file name into the kernel's name for the module.
func moduleName(path string) string {
	name, _, _ := strings.Cut(filepath.Base(path), ".ko")
	return strings.ReplaceAll(name, "-", "_")
}

// fingerprint returns a key that changes when one of the files does.
func fingerprint(paths []string) (string, error) {
	var summary []byte
	for _, path := range paths {
		info, err := os.Stat(path)
		if err != nil {
			return "", err
		}
		summary = fmt.Appendln(summary, path, info.Size(), info.ModTime().UnixNano())
	}
	sum := sha256.Sum256(summary)
	return fmt.Sprintf("%x", sum[:fingerprintBytes]), nil
}
