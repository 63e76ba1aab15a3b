package vm

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

var seriesPattern = regexp.MustCompile(`^\d+\.\d+$`)

// kernel is the folder of a cache entry with one kernel, ready to boot.
type kernel string

func (k kernel) image() string   { return filepath.Join(string(k), "image") }
func (k kernel) modules() string { return filepath.Join(string(k), "modules") }

// releaseFile holds the kernel's release, as uname -r prints it.
func (k kernel) releaseFile() string { return filepath.Join(string(k), "release") }

// cachedKernel prepares the kernel that spec names, as in Config.Kernel.
func cachedKernel(ctx context.Context, spec string) (kernel, error) {
	name, unpack, err := kernelSource(spec)
	if err != nil {
		return "", err
	}
	dir, err := cached(ctx, "linux-"+name, func(ctx context.Context, dst, scratch string) error {
		root, err := unpack(ctx, scratch)
		if err != nil {
			return err
		}
		t, err := openTree(root)
		if err != nil {
			return fmt.Errorf("kernel %s: %w", spec, err)
		}
		if seriesPattern.MatchString(spec) && !strings.HasPrefix(t.release, spec+".") {
			return fmt.Errorf("apt gave Linux %s for series %s; give the path of a linux-image .deb instead", t.release, spec)
		}
		if err := installImage(ctx, t.image, kernel(dst).image()); err != nil {
			return err
		}
		if err := os.WriteFile(kernel(dst).releaseFile(), []byte(t.release), 0o644); err != nil {
			return err
		}
		return installModules(t, kernel(dst).modules())
	})
	return kernel(dir), err
}

// unpacker provides the root of a kernel's tree, using scratch if it must.
type unpacker func(ctx context.Context, scratch string) (root string, err error)

// kernelSource returns the cache key for spec, and the way to get its files.
func kernelSource(spec string) (string, unpacker, error) {
	if seriesPattern.MatchString(spec) {
		return spec, func(ctx context.Context, scratch string) (string, error) {
			name, err := imagePackage(ctx, spec)
			if err != nil {
				return "", err
			}
			return fetchPackage(ctx, name, scratch)
		}, nil
	}

	path, err := filepath.Abs(spec)
	if err != nil {
		return "", nil, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return "", nil, fmt.Errorf("kernel %q: %w; give 6.1, 6.12, or the path of a linux-image .deb or unpacked tree", spec, err)
	}
	if !info.IsDir() {
		key, err := fingerprint([]string{path})
		return key, func(ctx context.Context, scratch string) (string, error) {
			return unpackPackage(ctx, path, scratch)
		}, err
	}
	t, err := openTree(path)
	if err != nil {
		return "", nil, fmt.Errorf("kernel %s: %w", spec, err)
	}
	key, err := fingerprint(t.files())
	return key, func(context.Context, string) (string, error) { return path, nil }, err
}
