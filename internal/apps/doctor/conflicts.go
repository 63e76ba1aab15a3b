package doctor

import (
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
)

// usbDrivers gives the kernel's driver for each USB reader, by vendor and product.
var usbDrivers = map[string]string{
	"054c:06c1": "port100", "054c:06c3": "port100",
	"04cc:2533": "pn533_usb", "04e6:5591": "pn533_usb", "054c:02e1": "pn533_usb", acr122u: "pn533_usb",
}

const acr122u = "072f:2200"

var blacklistLine = regexp.MustCompile(`(?m)^[ \t]*(?:blacklist|install)[ \t]+((?:nfc|pn533|pn544|port100|trf7970a|nxp.nci|st.nci|fdp)[\w-]*)`)

// quote makes a file name safe to paste into a shell.
func quote(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }

// checkBlacklists reports a problem only if no adapter works despite them.
func (e *examination) checkBlacklists(haveAdapter bool) {
	for _, file := range slices.Concat(e.glob("etc/modprobe.d/*.conf"), e.glob("run/modprobe.d/*.conf"), e.glob("lib/modprobe.d/*.conf")) {
		var modules []string
		for _, match := range blacklistLine.FindAllStringSubmatch(e.read(file), -1) {
			modules = append(modules, match[1])
		}
		override, cure := "etc/modprobe.d/"+path.Base(file), ""
		if _, err := fs.Lstat(e.Root, override); len(modules) == 0 || file != override && err == nil {
			continue
		}
		if !haveAdapter {
			cure = "sudo ln -sfb /dev/null " + quote("/"+override) + " && sudo modprobe -a " + strings.Join(modules, " ")
		}
		e.note("blacklist", fmt.Sprintf("/%s keeps %s from loading", file, strings.Join(modules, ", ")), cure)
	}
}

// A usbReader is one that a driver of the kernel knows.
type usbReader struct{ dir, id, driver string }

func (e *examination) knownUSBReaders() (list []usbReader) {
	for _, file := range e.glob("sys/bus/usb/devices/*/idVendor") {
		dir := path.Dir(file)
		if id := e.read(file) + ":" + e.read(dir+"/idProduct"); usbDrivers[id] != "" {
			driver, _ := fs.ReadLink(e.Root, dir+":1.0/driver")
			list = append(list, usbReader{dir, id, path.Base(driver)})
		}
	}
	return list
}

// kernelsUSBReaders leaves out an ACR122U that is meant for pcscd.
func (e *examination) kernelsUSBReaders() []usbReader {
	return slices.DeleteFunc(e.knownUSBReaders(), func(r usbReader) bool { return r.id == acr122u && e.uses("pcsc") })
}

// checkACR122U looks at the one reader that both the kernel and pcscd drive. Whichever comes
// first at each plugging gets it. checkReaders has the case in which pcscd got it unwanted.
func (e *examination) checkACR122U() {
	const leaveToPCSC = "echo 'blacklist pn533_usb' | sudo tee /etc/modprobe.d/nfcsecd-pcsc.conf && sudo modprobe -r pn533_usb && sudo systemctl restart pcscd"
	for _, r := range e.knownUSBReaders() {
		switch {
		case r.id != acr122u || r.driver != "pn533_usb":
		case e.uses("pcsc"):
			e.note("rival", "the kernel and pcscd both claim the ACR122U, and the kernel has it; leave it to pcscd", leaveToPCSC)
		case e.usesKernel() && e.running("pcscd"):
			e.note("rival", "the kernel and pcscd both claim the ACR122U, and pcscd may get it when it is next plugged in; if nothing else needs pcscd, this stops it: "+stopPCSC, "")
		}
	}
}

// checkReaders looks for USB readers that their driver does not have.
func (e *examination) checkReaders() {
	for _, r := range e.kernelsUSBReaders() {
		dir, id, want := r.dir, r.id, usbDrivers[r.id]
		if r.driver == want {
			continue
		}
		rebind := fmt.Sprintf("sudo modprobe -r %s; sudo modprobe %[1]s", want)
		switch holder, pid := e.holder(fmt.Sprintf("/dev/bus/usb/%03s/%03s", e.read(dir+"/busnum"), e.read(dir+"/devnum"))); {
		case e.lacks(want):
			e.noteLacking("module", fmt.Sprintf("the USB reader %s needs the module %s, which this kernel lacks", id, want))
		case id == acr122u && (holder == "pcscd" || holder == "" && r.driver == "usbfs" && e.running("pcscd")):
			advice, _ := e.addTransport("pcsc")
			e.note("rival", "the kernel and pcscd both claim the ACR122U, and pcscd has it; to touch a PN532 board, "+advice+", and otherwise give it to the kernel", stopPCSC+"; "+rebind)
		case holder == "pcscd":
			e.note("rival", "pcscd holds the USB reader "+id, stopPCSC+"; "+rebind)
		case holder != "":
			e.note("rival", fmt.Sprintf("%s (process %s) holds the USB reader %s", holder, pid, id), "sudo kill "+pid+"; "+rebind)
		case r.driver == "usbfs":
			e.note("rival", "a program holds the USB reader "+id+", and only root can see which", "sudo nfcsec doctor")
		default:
			e.note("adapter", fmt.Sprintf("the USB reader %s is not bound to its driver %s", id, want), rebind)
		}
	}
}

// holder finds a process that has a device node open, other than the process that is meant to.
func (e *examination) holder(node string) (name, pid string) {
	ownPID, _ := fs.ReadLink(e.Root, "proc/self") // Without /proc there are no holders either.
	for _, fd := range e.glob("proc/[0-9]*/fd/*") {
		if target, _ := fs.ReadLink(e.Root, fd); target != node {
			continue
		}
		dir := path.Dir(path.Dir(fd))
		name, pid := e.read(dir+"/comm"), path.Base(dir)
		isMeant := pid == ownPID || name == "nfcsecd" && !e.OwnDevice
		if !isMeant {
			return name, pid
		}
	}
	return "", ""
}

const stopPCSC = "sudo systemctl disable --now pcscd.socket pcscd.service"

func (e *examination) checkOtherDaemons() {
	if e.running("neard") {
		e.note("rival", "neard is running, and takes over whatever an adapter finds", "sudo systemctl disable --now neard")
	} else {
		e.note("rival", "no rival daemon is in the way", "")
	}
}
