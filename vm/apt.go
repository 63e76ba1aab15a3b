package vm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

// imageDependency matches the package behind a kernel meta-package in the
// output of apt-cache depends, and captures its name and series.
var imageDependency = regexp.MustCompile(`(?m)Depends: (linux-image-(\d+\.\d+)\.\S+)$`)

// imagePackage names the package that holds the current kernel of a series. A
// release's own series is behind linux-image-amd64; others have their own name.
func imagePackage(ctx context.Context, series string) (string, error) {
	out, err := runTool(ctx, "", "apt-cache", "depends", "linux-image-amd64", "linux-image-"+series+"-amd64")
	if errors.Is(err, exec.ErrNotFound) || ctx.Err() != nil {
		return "", err
	}
	// apt-cache fails when it knows neither name, which pickImage explains.
	name, pickErr := pickImage(out, series)
	if pickErr != nil {
		return "", errors.Join(pickErr, err)
	}
	return name, nil
}

func pickImage(depends, series string) (string, error) {
	var offered []string
	for _, m := range imageDependency.FindAllStringSubmatch(depends, -1) {
		if m[2] == series {
			return m[1], nil
		}
		offered = append(offered, m[2])
	}
	if len(offered) == 0 {
		return "", errors.New("apt knows no Debian kernel package; run apt-get update, or give the path of a linux-image .deb")
	}
	return "", fmt.Errorf("apt does not offer Linux %s here; ask for %s, or give the path of a linux-image .deb",
		series, strings.Join(offered, " or "))
}

// fetchPackage downloads and unpacks a package in scratch, and returns its root.
func fetchPackage(ctx context.Context, name, scratch string) (string, error) {
	if _, err := runTool(ctx, scratch, "apt-get", "download", name); err != nil {
		return "", fmt.Errorf("download %s (if the package lists are missing or stale, run apt-get update): %w", name, err)
	}
	files, err := os.ReadDir(scratch)
	if err != nil {
		return "", err
	}
	if len(files) != 1 {
		return "", fmt.Errorf("apt-get download %s left %d files, not one; run apt-get update", name, len(files))
	}
	return unpackPackage(ctx, filepath.Join(scratch, files[0].Name()), scratch)
}

func unpackPackage(ctx context.Context, deb, scratch string) (string, error) {
	root := filepath.Join(scratch, "root")
	if _, err := runTool(ctx, "", "dpkg-deb", "--extract", deb, root); err != nil {
		return "", fmt.Errorf("unpack %s as a Debian package: %w", deb, err)
	}
	return root, nil
}

// cachedBusybox returns the path of a static busybox.
func cachedBusybox(ctx context.Context) (string, error) {
	dir, err := cached(ctx, "busybox", func(ctx context.Context, dst, scratch string) error {
		root, err := fetchPackage(ctx, "busybox-static", scratch)
		if err != nil {
			return err
		}
		program := filepath.Join(root, "usr/bin/busybox")
		if !exists(program) {
			program = filepath.Join(root, "bin/busybox")
		}
		return os.Rename(program, filepath.Join(dst, "busybox"))
	})
	return filepath.Join(dir, "busybox"), err
}

// runTool runs one of Debian's package tools in dir and returns its output.
func runTool(ctx context.Context, dir, name string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Stderr, cmd.Env = dir, &stderr, append(os.Environ(), "LC_ALL=C")
	out, err := cmd.Output()
	switch {
	case errors.Is(err, exec.ErrNotFound):
		return "", fmt.Errorf("%w; use a Debian host or container", err)
	case err != nil:
		return string(out), fmt.Errorf("%s: %w: %s", name, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return string(out), nil
}
