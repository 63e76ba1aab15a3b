package vm

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
)

var (
	validModuleName = regexp.MustCompile(`^\w+$`)

	// headersDependency matches, in the output of apt-cache depends, the packages
	// that hold the rest of the headers and the build scripts.
	headersDependency = regexp.MustCompile(`(?m)Depends: (linux-(?:headers|kbuild)-\S+)$`)
)

// cachedModules builds each source for k, and returns the paths of the modules.
func cachedModules(ctx context.Context, k kernel, sources map[string][]byte) (paths []string, err error) {
	release, err := os.ReadFile(k.releaseFile())
	if err != nil {
		return nil, err
	}
	for name, source := range sources {
		if !validModuleName.MatchString(name) {
			return nil, fmt.Errorf("cannot name a kernel module %q; use letters, digits and underscores", name)
		}
		sum := sha256.Sum256(source)
		key := fmt.Sprintf("module-%s-%s-%x", name, release, sum[:fingerprintBytes])
		dir, err := cached(ctx, key, func(ctx context.Context, dst, scratch string) error {
			if err := buildModule(ctx, string(release), name, source, scratch); err != nil {
				return fmt.Errorf("build the module %s for Linux %s: %w", name, release, err)
			}
			return os.Rename(filepath.Join(scratch, name+".ko"), filepath.Join(dst, name+".ko"))
		})
		if err != nil {
			return nil, err
		}
		paths = append(paths, filepath.Join(dir, name+".ko"))
	}
	return paths, nil
}

// buildModule leaves NAME.ko in dir.
func buildModule(ctx context.Context, release, name string, source []byte, dir string) error {
	headers, err := cachedHeaders(ctx, release)
	if err != nil {
		return err
	}
	if err := errors.Join(
		os.WriteFile(filepath.Join(dir, name+".c"), source, 0o644),
		os.WriteFile(filepath.Join(dir, "Kbuild"), fmt.Appendf(nil, "obj-m := %s.o\n", name), 0o644),
	); err != nil {
		return err
	}
	// Type information needs the kernel's own, which the headers lack. The empty
	// MAKEFLAGS keeps the variables of a calling make out of the kernel's build.
	_, err = runTool(ctx, "", "env", "MAKEFLAGS=", "make", "-C", headers, "M="+dir, "CONFIG_DEBUG_INFO_BTF_MODULES=", "modules")
	return err
}

// cachedHeaders unpacks a kernel's headers, and returns the folder to run make in.
func cachedHeaders(ctx context.Context, release string) (string, error) {
	name := "linux-headers-" + release
	dir, err := cached(ctx, name, func(ctx context.Context, dst, scratch string) error {
		depends, err := runTool(ctx, "", "apt-cache", "depends", name)
		if err != nil || !headersDependency.MatchString(depends) {
			return errors.Join(fmt.Errorf("apt has no %s; delete %s to move to a kernel that has headers", name, filepath.Dir(filepath.Dir(dst))), err)
		}
		root, err := fetchPackage(ctx, name, scratch)
		for _, m := range headersDependency.FindAllStringSubmatch(depends, -1) {
			if err == nil {
				_, err = fetchPackage(ctx, m[1], scratch)
			}
		}
		if err != nil {
			return err
		}
		if err := relocateHeaders(filepath.Join(root, "usr/src", name, "Makefile")); err != nil {
			return err
		}
		return os.Rename(filepath.Join(root, "usr"), filepath.Join(dst, "usr"))
	})
	return filepath.Join(dir, "usr/src", name), err
}

// relocateHeaders makes the headers' Makefile work outside /usr/src.
func relocateHeaders(makefile string) error {
	text, err := os.ReadFile(makefile)
	if err != nil {
		return err
	}
	return os.WriteFile(makefile, bytes.ReplaceAll(text, []byte("/usr/src/"), []byte("$(CURDIR)/../")), 0o644)
}
