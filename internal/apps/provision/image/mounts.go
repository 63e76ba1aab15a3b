package image

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/coreos/go-systemd/v22/unit"
	"github.com/moby/sys/mountinfo"
)

// A mount is a file system that the booted board will have.
type mount struct {
	at      string   // a name without links
	sources []string // the places of its top folder

	readOnly  bool
	inMemory  string // why a restart loses its changes, if it does
	partition string // the place of the partition that holds its changes, unless that is the root's
}

// A mountLine is a line of fstab, or a mount unit.
type mountLine struct {
	what, where, kind string
	options           []string
}

func (l mountLine) has(option string) bool { return slices.Contains(l.options, option) }

func (l mountLine) value(key string) string {
	for _, option := range l.options {
		if value, found := strings.CutPrefix(option, key+"="); found {
			return value
		}
	}
	return ""
}

func (l mountLine) isReadOnly() bool {
	return l.has("ro") || slices.Contains([]string{"squashfs", "erofs", "iso9660"}, l.kind)
}

// showsOtherFolders reports whether the line stands on other mounts.
func (l mountLine) showsOtherFolders() bool {
	return l.has("bind") || l.has("rbind") || l.kind == "overlay"
}

// at returns the location of a name that has no links.
func (im *Image) at(name string) location {
	l := location{name: path.Clean(name), mount: &im.mounts[0]}
	rest := l.name
	for i, m := range im.mounts {
		below, isBelow := strings.CutPrefix(l.name+"/", m.at+"/")
		if isBelow && (l.at == "." || len(m.at) >= len(l.at)) {
			l.mount, rest = &im.mounts[i], below
		}
	}
	if im.running { // Its mounts are in place.
		l.places = []string{path.Join(im.top, l.name)}
		return l
	}
	for _, source := range l.sources {
		l.places = append(l.places, path.Join(source, rest))
	}
	return l
}

func (im *Image) readMounts() {
	im.mounts = []mount{{at: ".", sources: []string{im.top}}, {at: "run", inMemory: "it is a tmpfs"}}
	if im.isOSTree() {
		im.mounts = append(im.mounts, mount{at: "var", sources: []string{"var"}})
	}
	lines := append(im.readFstab(), im.readMountUnits()...)
	for _, line := range lines {
		if !line.showsOtherFolders() {
			im.addFileSystem(line)
		}
	}
	im.readOverlayRoot()
	for _, line := range lines {
		if line.showsOtherFolders() {
			im.addView(line)
		}
	}
}

// readFstab counts a line with noauto too, which is how an image names what a script of its own mounts.
func (im *Image) readFstab() (lines []mountLine) {
	for text := range strings.Lines(im.read("etc/fstab")) {
		f := append(strings.Fields(text), "", "")
		if len(f) >= 4 && !strings.HasPrefix(f[0], "#") && path.IsAbs(f[1]) {
			lines = append(lines, mountLine{f[0], f[1], f[2], strings.Split(f[3], ",")})
		}
	}
	return lines
}

func (im *Image) readMountUnits() (lines []mountLine) {
	for _, name := range im.glob(localUnits+"/*.wants/*.mount", localUnits+"/*.requires/*.mount", "usr/lib/systemd/system/local-fs.target.*/*.mount") {
		line := mountLine{what: im.unitSetting(name, "What"), where: im.unitSetting(name, "Where"), kind: im.unitSetting(name, "Type")}
		line.options = strings.Split(im.unitSetting(name, "Options"), ",")
		if path.IsAbs(line.where) {
			lines = append(lines, line)
		}
	}
	return lines
}

// unitSetting returns the last value of a key in a unit's file.
func (im *Image) unitSetting(name, key string) (value string) {
	options, _ := unit.DeserializeOptions(strings.NewReader(im.read(name))) // systemd passes over a malformed file too.
	for _, option := range options {
		if option.Name == key {
			value = option.Value
		}
	}
	return value
}

func (im *Image) addFileSystem(line mountLine) {
	where := im.locate(line.where)
	m := mount{at: where.name, readOnly: line.isReadOnly()}
	switch {
	case m.at == ".":
		im.mounts[0].readOnly = m.readOnly && !im.isOSTree() // OSTree keeps /etc writable.
		return
	case line.kind == "tmpfs" || line.kind == "ramfs":
		m.inMemory = "it is a " + line.kind
	case len(where.places) > 0:
		m.sources, m.partition = where.places[:1], where.places[0]
	}
	im.mounts = append(im.mounts, m)
}

// addView adds a bind mount or an overlay.
func (im *Image) addView(line mountLine) {
	// An initramfs has the root file system at /sysroot.
	locate := func(folder string) location { return im.locate(strings.TrimPrefix(folder, "/sysroot/")) }
	folders := []string{line.what}
	if line.kind == "overlay" {
		folders = append([]string{line.value("upperdir")}, strings.Split(line.value("lowerdir"), ":")...)
	}
	hasNoUpperLayer := folders[0] == ""
	m := *locate(folders[0]).mount
	m.at, m.sources = locate(line.where).name, nil
	m.readOnly = m.readOnly || line.isReadOnly() || hasNoUpperLayer
	for _, folder := range folders {
		if folder != "" {
			m.sources = append(m.sources, locate(folder).places...)
		}
	}
	im.mounts = append(im.mounts, m)
}

var (
	overlayRoot  = regexp.MustCompile(`(?m)(?:^|[ \t])overlayroot=["']?([^\s"']*)`)
	volatileRoot = regexp.MustCompile(`(^|\s)(boot=overlay|systemd\.volatile(=(yes|true|1|state|overlay))?)(\s|$)`)
	comment      = regexp.MustCompile(`(?m)^\s*#.*$`)

	// commandLines are the files from which boot loaders take the kernel's.
	commandLines = []string{"boot/firmware/cmdline.txt", "boot/cmdline.txt", "etc/kernel/cmdline", "boot/extlinux/extlinux.conf", "boot/armbianEnv.txt"}
)

// readOverlayRoot finds an overlay that the initramfs lays over the root, as raspi-config's does.
func (im *Image) readOverlayRoot() {
	var text string
	for _, name := range append([]string{"etc/overlayroot.conf", "etc/overlayroot.local.conf"}, commandLines...) {
		text += comment.ReplaceAllString(im.read(name), "") + "\n"
	}
	setting := ""
	for _, found := range overlayRoot.FindAllStringSubmatch(text, -1) {
		setting = found[1] // The last one counts.
	}
	isOverlaid := strings.HasPrefix(setting, "tmpfs")
	if isOverlaid || volatileRoot.MatchString(text) {
		im.mounts[0].inMemory, im.mounts[0].readOnly = "the root has an overlay", false
	}
	for i, m := range im.mounts {
		if isOverlaid && m.partition != "" && !strings.Contains(setting, "recurse=0") {
			im.mounts[i].inMemory = "overlayroot covers every partition, unless it has recurse=0"
		}
	}
}

func (im *Image) isMountPoint(place string) bool {
	mounted, _ := mountinfo.Mounted(path.Join(im.folder.Name(), place)) // A place that is missing is none.
	return mounted
}
