//go:build linux

package files

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/sys/unix"
	"golang.org/x/text/unicode/norm"

	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// Disks differ in which names they can hold, and in which they can tell apart: by case, by
// Unicode form, by a dot at the end, or by a short alias such as LONGNA~1. No table of that is
// kept here. Where a name is in doubt, the disk is asked, in a scratch folder.

// looseKey is the same for all names that some disk may take for one, aliases apart.
func looseKey(name string) string {
	folded := names.Fold(strings.ToUpper(norm.NFKD.String(name)))
	return strings.TrimRight(folded, ". ")
}

// checkNames refuses an offer with a name that the disk cannot hold, or cannot tell from another
// in the offer or in the folder.
func (d *destination) checkNames(o *offer) error {
	var parents []string
	siblings := map[string][]string{}
	for _, e := range o.entries {
		parent := path.Dir(e.path)
		if siblings[parent] == nil {
			parents = append(parents, parent)
		}
		siblings[parent] = append(siblings[parent], path.Base(e.path))
	}
	for _, parent := range parents {
		if err := d.checkSiblings(parent, siblings[parent]); err != nil {
			return err
		}
	}
	return nil
}

// checkSiblings asks in the folder that is to hold the names or, if that is not there yet, in the
// nearest above it, whose rules it will inherit.
func (d *destination) checkSiblings(parent string, list []string) (refusal error) {
	for at := parent; ; at = path.Dir(at) {
		err := d.inFolderOf(at+"/.", func(folder int, _ string) error {
			var present []string
			var listed map[string]bool
			if at == parent {
				present, listed = presentUnderOtherNames(folder, list)
			}
			if len(present) > 0 || inDoubt(list) {
				refusal = tryNames(folder, parent, list, present, listed)
			}
			return nil
		})
		if err == nil || at == "." {
			return refusal
		}
	}
}

func inDoubt(list []string) bool {
	keys := map[string]bool{}
	for _, name := range list {
		key := looseKey(name)
		if keys[key] || strings.ContainsAny(name, `~\:*?"<>|`) || strings.TrimRight(name, ". ") != name || strings.ContainsFunc(name, func(r rune) bool { return r > unicode.MaxASCII }) {
			return true
		}
		keys[key] = true
	}
	return false
}

// presentUnderOtherNames returns those of list that lead to something in the folder, although its
// listing does not have them, and that listing.
func presentUnderOtherNames(folder int, list []string) (present []string, listed map[string]bool) {
	present = slices.DeleteFunc(slices.Clone(list), func(name string) bool {
		return unix.Fstatat(folder, name, new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW) != nil
	})
	if len(present) == 0 {
		return nil, nil
	}
	all, err := listFolder(folder)
	if err != nil { // What may be written but not read cannot be checked.
		return nil, nil
	}
	listed = map[string]bool{}
	for _, name := range all {
		listed[name] = true
	}
	return slices.DeleteFunc(present, func(name string) bool { return listed[name] }), listed
}

func listFolder(folder int) ([]string, error) {
	f, err := openAt(folder, ".", unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Readdirnames(0)
}

// tryNames makes an empty file of each name in a scratch folder, and removes them again.
func tryNames(folder int, parent string, list, present []string, listed map[string]bool) error {
	scratchName := randomPartialName()
	if unix.Mkdirat(folder, scratchName, 0o700) != nil {
		return nil //nolint:nilerr // Nothing can be stored here, which is reported if something is to be.
	}
	defer func() { _ = unix.Unlinkat(folder, scratchName, unix.AT_REMOVEDIR) }()
	scratch, err := unix.Openat(folder, scratchName, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return cannotStore(parent, err)
	}
	defer unix.Close(scratch)
	create := func(name string) error {
		f, err := openAt(scratch, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
		if err != nil {
			return explainName(path.Join(parent, name), err)
		}
		return f.Close()
	}
	// A disk may list a name in another form than it was given, such as in lower case. What is
	// present is the same file only if the folder lists it in that form.
	for _, name := range present {
		if err := create(name); err != nil {
			return err
		}
		forms, _ := listFolder(scratch)
		_ = unix.Unlinkat(scratch, name, 0)
		if len(forms) == 1 && !listed[forms[0]] {
			return fmt.Errorf("the receiver's disk cannot tell %q from a name that is there already; rename one, or remove that", path.Join(parent, name))
		}
	}
	for _, name := range list {
		if err := create(name); err != nil {
			return err
		}
		defer func() { _ = unix.Unlinkat(scratch, name, 0) }()
	}
	return nil
}

func explainName(below string, err error) error {
	switch {
	case errors.Is(err, unix.EEXIST):
		return fmt.Errorf("the receiver's disk cannot tell %q from another name in this send, such as one in another case; rename one", below)
	case errors.Is(err, unix.EINVAL), errors.Is(err, unix.EILSEQ), errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENAMETOOLONG):
		return fmt.Errorf("the receiver's disk cannot hold the name %q; rename it", below)
	}
	return cannotStore(below, err)
}
