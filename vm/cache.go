package vm

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// cacheLayout changes whenever the contents of an entry do.
	cacheLayout = "v4"

	fillTimeout  = 20 * time.Minute
	lockInterval = 100 * time.Millisecond
)

// cached returns the folder of the named cache entry, calling fill to make it
// if need be. fill writes the entry to dst and may use scratch freely. An entry
// appears whole or not at all, and only one process at a time makes it.
func cached(ctx context.Context, name string, fill func(ctx context.Context, dst, scratch string) error) (string, error) {
	base, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("no folder to keep kernels in: %w; set XDG_CACHE_HOME", err)
	}
	entry := filepath.Join(base, "nfcsecd", cacheLayout, name)
	if exists(entry) {
		return entry, nil
	}

	ctx, cancel := context.WithTimeout(ctx, fillTimeout)
	defer cancel()
	held, err := lock(ctx, entry+".lock")
	if err != nil {
		return "", fmt.Errorf("lock the kernel cache: %w", err)
	}
	defer held.Close()
	if exists(entry) {
		return entry, nil
	}

	// The fixed name lets this process clear up after one that was killed.
	work := entry + ".partial"
	defer os.RemoveAll(work)
	dst, scratch := filepath.Join(work, "entry"), filepath.Join(work, "scratch")
	if err := errors.Join(os.RemoveAll(work), os.MkdirAll(dst, 0o755), os.MkdirAll(scratch, 0o755)); err != nil {
		return "", err
	}
	if err := fill(ctx, dst, scratch); err != nil {
		return "", err
	}
	return entry, os.Rename(dst, entry)
}

// lock holds an exclusive lock on path until the returned file is closed.
func lock(ctx context.Context, path string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o644)
	if err != nil {
		return nil, err
	}
	for {
		err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if err == nil {
			return f, nil
		}
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return nil, errors.Join(err, f.Close())
		}
		select {
		case <-time.After(lockInterval):
		case <-ctx.Done():
			return nil, errors.Join(context.Cause(ctx), f.Close())
		}
	}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
