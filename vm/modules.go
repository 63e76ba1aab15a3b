package vm

import (
	"bytes"
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ulikunitz/xz"
)

var (
	// requiredModules are the ones that init.sh loads.
	requiredModules = []string{"virtio_pci", "virtio_console", "9pnet_virtio", "9p", "overlay", "nfcsim"}

	// optionalModules are kept for the command to load, if the kernel has them.
	optionalModules = []string{
		"port100", "pn533_usb", "nci", "vhci_hcd", "ext4", "virtio_blk", "virtio_net",
		"loop", "fuse", "vfat", "exfat", "ntfs3", "nls_cp437", "nls_ascii", "nls_utf8", // disks
		"mac80211_hwsim", "ccm", "cmac", "ctr", "gcm", "ghash_generic", // Wi-Fi
	}

	// runtimeNeeds are dependencies that a module asks for only once it runs.
	runtimeNeeds = map[string][]string{"jbd2": {"crc32c_generic"}}
)

// moduleSet copies modules out of a tree, uncompressed, with what they need.
type moduleSet struct {
	from  tree
	dst   string
	needs map[string][]string // for each copied module, all that it needs, in loading order
}

// installModules fills dst with modules and a modules.dep for modprobe.
func installModules(from tree, dst string) error {
	if err := os.Mkdir(dst, 0o755); err != nil {
		return err
	}
	s := moduleSet{from: from, dst: dst, needs: map[string][]string{}}
	for _, name := range slices.Concat(requiredModules, s.available(optionalModules)) {
		if err := s.add(name); err != nil {
			return err
		}
	}

	var index []byte
	for _, name := range slices.Sorted(maps.Keys(s.needs)) {
		index = fmt.Appendf(index, "%s.ko:", name)
		for _, need := range slices.Backward(s.needs[name]) {
			index = fmt.Appendf(index, " %s.ko", need)
		}
		index = append(index, '\n')
	}
	return os.WriteFile(filepath.Join(dst, "modules.dep"), index, 0o644)
}

// available returns those of names that the tree has as module files.
func (s moduleSet) available(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return s.from.modules[name] == "" })
}

func (s moduleSet) add(name string) error {
	if _, done := s.needs[name]; done || s.from.builtin[name] {
		return nil
	}
	path, ok := s.from.modules[name]
	if !ok {
		return fmt.Errorf("kernel %s lacks the %s module; use Debian's generic kernel, or build one with it", s.from.release, name)
	}
	object, err := readModule(path)
	if err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	direct, err := dependencies(object)
	if err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	s.needs[name] = nil
	for _, dep := range append(direct, s.available(runtimeNeeds[name])...) {
		if err := s.add(dep); err != nil {
			return err
		}
		for _, need := range slices.Concat(s.needs[dep], []string{dep}) {
			if !slices.Contains(s.needs[name], need) {
				s.needs[name] = append(s.needs[name], need)
			}
		}
	}
	return os.WriteFile(filepath.Join(s.dst, name+".ko"), object, 0o644)
}

func readModule(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	switch filepath.Ext(path) {
	case ".ko":
		return data, nil
	case ".xz":
		r, err := xz.NewReader(bytes.NewReader(data))
		if err != nil {
			return nil, err
		}
		return io.ReadAll(r)
	default:
		return nil, errors.New("unknown compression; decompress the modules, or use xz")
	}
}

// dependencies lists the modules whose symbols a module uses.
func dependencies(object []byte) ([]string, error) {
	file, err := elf.NewFile(bytes.NewReader(object))
	if err != nil {
		return nil, err
	}
	section := file.Section(".modinfo")
	if section == nil {
		return nil, errors.New("not a kernel module: no .modinfo section")
	}
	info, err := section.Data()
	if err != nil {
		return nil, err
	}
	var names []string
	for field := range strings.SplitSeq(string(info), "\x00") {
		if list, ok := strings.CutPrefix(field, "depends="); ok && list != "" {
			for name := range strings.SplitSeq(list, ",") {
				names = append(names, moduleName(name))
			}
		}
	}
	return names, nil
}
