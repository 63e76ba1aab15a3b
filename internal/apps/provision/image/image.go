// Package image is nfcsec-provision prepare. It reads a board's image as it will boot, plans every
// change, and only then makes the changes.
//
// A name is a path on the booted board, without the first slash. A place is a path in the folder that
// holds the image. Links and mounts lead from a name to its places, and never to a file of this machine.
package image

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const (
	maxLinks = 40 // as in the kernel
	maxFile  = 1 << 20
)

// An Image is a file system of names.
type Image struct {
	folder  *os.Root
	top     string // the place of the root file system
	running bool
	mounts  []mount // the root file system's first
}

// deployment matches the root file system of an OSTree system. That system's /var is two folders up.
var deployment = regexp.MustCompile(`/deploy/[^/]+/(deploy/[0-9a-f]+\.[0-9]+)$`)

// Open reads the mounts of the image whose root file system is at a path.
func Open(root string) (*Image, error) {
	whole, err := filepath.EvalSymlinks(root)
	if err == nil {
		whole, err = filepath.Abs(whole)
	}
	im := &Image{top: "."}
	if parts := deployment.FindStringSubmatch(whole); parts != nil {
		whole, im.top = strings.TrimSuffix(whole, "/"+parts[1]), parts[1]
	}
	if err == nil {
		im.folder, err = os.OpenRoot(whole)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open %q: %w; name the folder at which the image is mounted", root, err)
	}
	_, err = im.folder.Stat(path.Join(im.top, "run/systemd/system"))
	im.running = err == nil
	im.readMounts()
	if im.has("etc/passwd") && (im.has("etc/os-release") || im.has("usr/lib/os-release")) {
		return im, nil
	}
	defer im.Close()
	if found, _ := fs.Glob(im.folder.FS(), "ostree/deploy/*/deploy/*.[0-9]"); len(found) > 0 { // The pattern is well formed.
		return nil, fmt.Errorf("%q holds an OSTree system; name its deployment, such as %q", root, filepath.Join(root, found[0]))
	}
	return nil, fmt.Errorf("%q is no root file system; name the folder at which the image's is mounted", root)
}

// Close lets go of the image's folder.
func (im *Image) Close() error { return im.folder.Close() }

// IsRunning reports whether the image is a system that has been booted, and still runs.
func (im *Image) IsRunning() bool { return im.running }

func (im *Image) isOSTree() bool { return im.top != "." }

// A location is what a name leads to.
type location struct {
	*mount
	name   string   // without links
	places []string // one for each layer of an overlay, the uppermost first; none on a tmpfs
	broken string   // a link on the way whose target is missing, if any
}

// locate follows every link of a name, as the booted kernel will.
func (im *Image) locate(name string) location {
	here, broken := im.at("."), ""
	// The parts that a link has added are at the front, and fromLink counts them.
	parts, fromLink, lastLink := strings.Split(name, "/"), 0, ""
	for links := 0; len(parts) > 0; {
		next := im.at(path.Join("/", here.name, parts[0])[1:])
		isTarget := fromLink > 0
		parts, fromLink = parts[1:], max(0, fromLink-1)
		place, exists := im.firstOf(next)
		if !exists && isTarget && broken == "" {
			broken = lastLink
		}
		target, err := im.folder.Readlink(place)
		if !exists || err != nil || links == maxLinks {
			here = next
			continue
		}
		if path.IsAbs(target) {
			here = im.at(".")
		}
		added := strings.Split(target, "/")
		parts, fromLink, lastLink = append(added, parts...), fromLink+len(added), next.name
		links++
	}
	here.broken = broken
	return here
}

// locateLink is locate for a name that may itself be a link.
func (im *Image) locateLink(name string) location {
	folder := im.locate(path.Dir(name))
	here := im.at(path.Join(folder.name, path.Base(name)))
	here.broken = folder.broken
	return here
}

// firstOf returns the uppermost place that exists.
func (im *Image) firstOf(l location) (place string, exists bool) {
	for _, place := range l.places {
		if _, err := im.folder.Lstat(place); err == nil {
			return place, true
		}
	}
	return "", false
}

// Stat follows links.
func (im *Image) Stat(name string) (fs.FileInfo, error) {
	place, exists := im.firstOf(im.locate(name))
	if !exists {
		return nil, &fs.PathError{Op: "open", Path: "/" + name, Err: fs.ErrNotExist}
	}
	return im.folder.Stat(place)
}

// Open refuses a device, a pipe and a file of over 1 MiB.
func (im *Image) Open(name string) (fs.File, error) {
	info, err := im.Stat(name)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() && (!info.Mode().IsRegular() || info.Size() > maxFile) {
		return nil, &fs.PathError{Op: "open", Path: "/" + name, Err: errors.New("it is no plain file, or is over 1 MiB")}
	}
	place, _ := im.firstOf(im.locate(name))
	return im.folder.Open(place)
}

// ReadDir lists what any layer has in a folder.
func (im *Image) ReadDir(name string) (all []fs.DirEntry, _ error) {
	for _, place := range im.locate(name).places {
		entries, err := fs.ReadDir(im.folder.FS(), place)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		all = append(all, entries...)
	}
	byName := func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) }
	slices.SortStableFunc(all, byName)
	return slices.CompactFunc(all, func(a, b fs.DirEntry) bool { return byName(a, b) == 0 }), nil
}

func (im *Image) has(name string) bool {
	_, err := im.Stat(name)
	return err == nil
}

// read returns "" for a file that cannot be read.
func (im *Image) read(name string) string {
	content, _ := fs.ReadFile(im, name)
	return string(content)
}

// find returns the first of the names that the image has, or "".
func (im *Image) find(names ...string) string {
	if i := slices.IndexFunc(names, im.has); i >= 0 {
		return names[i]
	}
	return ""
}

func (im *Image) glob(patterns ...string) (names []string) {
	for _, pattern := range patterns {
		more, _ := fs.Glob(im, pattern) // The patterns are well formed.
		names = append(names, more...)
	}
	return names
}

func (im *Image) findProgram(name string) string {
	return im.find("usr/bin/"+name, "usr/sbin/"+name, "usr/local/bin/"+name, "usr/local/sbin/"+name, "sbin/"+name)
}

func (im *Image) findUnit(name string) string {
	return im.find("usr/lib/systemd/system/"+name, "lib/systemd/system/"+name, "usr/local/lib/systemd/system/"+name)
}
