package vm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// headersPackage matches the headers of a generic kernel, not those of the cloud
// or real-time flavour. It captures the release and the series.
var headersPackage = regexp.MustCompile(`^linux-headers-((\d+\.\d+)\.\d+(?:-\d+|\+\w+)*-amd64)$`)

// imagePackage names the package with the newest kernel of a series for which apt
// also has headers. The kernel meta-package will not do: for days after an update
// it names a signed image whose headers have left the archive.
func imagePackage(ctx context.Context, series string) (string, error) {
	out, err := runTool(ctx, "", "apt-cache", "pkgnames", "linux-")
	if err != nil {
		return "", err
	}
	return pickImage(strings.Fields(out), series)
}

func pickImage(packages []string, series string) (string, error) {
	var images, offered []string
	for _, name := range packages {
		m := headersPackage.FindStringSubmatch(name)
		if m == nil {
			continue
		}
		for _, image := range []string{"linux-image-" + m[1], "linux-image-" + m[1] + "-unsigned"} {
			if !slices.Contains(packages, image) {
				continue
			}
			if offered = append(offered, m[2]); m[2] == series {
				images = append(images, image)
			}
			break
		}
	}
	switch {
	case len(images) > 0:
		return slices.MaxFunc(images, func(a, b string) int { return slices.Compare(numbers(a), numbers(b)) }), nil
	case len(offered) == 0:
		return "", errors.New("apt knows no Debian kernel package; run apt-get update, or give the path of a linux-image .deb")
	}
	slices.Sort(offered)
	return "", fmt.Errorf("apt does not offer Linux %s here; ask for %s, or give the path of a linux-image .deb",
		series, strings.Join(slices.Compact(offered), " or "))
}

// numbers returns the numbers in a package's name, by which versions are ordered.
func numbers(name string) (all []int) {
	for digits := range strings.FieldsFuncSeq(name, func(r rune) bool { return r < '0' || r > '9' }) {
		n, _ := strconv.Atoi(digits) // Too many digits give the largest int.
		all = append(all, n)
	}
	return all
}

// fetchPackage downloads and unpacks a package in scratch, and returns its root.
// Packages fetched into the same scratch folder share that root.
func fetchPackage(ctx context.Context, name, scratch string) (string, error) {
	if _, err := runTool(ctx, scratch, "apt-get", "download", name); err != nil {
		return "", fmt.Errorf("download %s (if the package lists are missing or stale, run apt-get update): %w", name, err)
	}
	files, err := fs.Glob(os.DirFS(scratch), name+"_*.deb")
	if err != nil {
		return "", err
	}
	if len(files) != 1 {
		return "", fmt.Errorf("apt-get download %s left %d files, not one; run apt-get update", name, len(files))
	}
	return unpackPackage(ctx, filepath.Join(scratch, files[0]), scratch)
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
