package doctor

import (
	"path"
	"strings"
)

// readHardwareDoc is the cure where only other hardware or another kernel helps.
const readHardwareDoc = "less /usr/share/doc/nfcsecd/docs/hardware.md"

// lacks reports whether the running kernel has no such module, loaded or not.
// Where the kernel's list of modules cannot be read, it reports false.
func (e *examination) lacks(module string) bool {
	dir := "lib/modules/" + e.read("proc/sys/kernel/osrelease")
	list := e.read(dir + "/modules.dep")
	if list == "" || len(e.glob("sys/module/"+module)) > 0 {
		return false
	}
	for line := range strings.Lines(list + "\n" + e.read(dir+"/modules.builtin")) {
		file, _, _ := strings.Cut(line, ".ko")
		if strings.ReplaceAll(path.Base(file), "-", "_") == module {
			return false
		}
	}
	return true
}

func (e *examination) isFedora() bool { return len(e.glob("etc/fedora-release")) > 0 }

// noteLacking says how to get a module that this kernel does not have.
func (e *examination) noteLacking(check, what string) {
	if e.isFedora() {
		e.note(check, what+"; Fedora packages it apart", `sudo dnf install "kernel-modules-extra-$(uname -r)"`)
		return
	}
	e.note(check, what+", so modprobe cannot help; boot a kernel that has it", readHardwareDoc)
}

func (e *examination) checkModule() {
	switch {
	case len(e.glob("sys/class/nfc")) > 0:
		e.note("module", "the kernel has NFC support loaded", "")
	case e.lacks("nfc"):
		e.noteLacking("module", "this kernel has no nfc module")
	default:
		e.note("module", "the kernel's nfc module is not loaded; an adapter's driver loads it", "sudo modprobe nfc")
	}
}
