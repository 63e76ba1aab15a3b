package controller

import (
	"io/fs"
	"path"
	"slices"
	"strings"
)

// A RaspberryPi is a machine's model, such as "Raspberry Pi Zero W Rev 1.1". It is empty on any other machine.
type RaspberryPi string

// FindRaspberryPi looks at the machine whose files are root.
func FindRaspberryPi(root fs.FS) RaspberryPi {
	model, _ := fs.ReadFile(root, "sys/firmware/devicetree/base/model") // Most machines have none.
	if !strings.HasPrefix(string(model), "Raspberry Pi") {
		return ""
	}
	return RaspberryPi(strings.TrimRight(string(model), "\x00\n"))
}

// HeaderPort names the serial port on pins 8 and 10. On a Pi 5, serial0 is the debug connector.
func (pi RaspberryPi) HeaderPort() string {
	if strings.Contains(string(pi), "Pi 5") || strings.Contains(string(pi), "Module 5") {
		return "/dev/ttyAMA0"
	}
	return "/dev/serial0"
}

// HeaderPortInstead returns HeaderPort if port is one that is often mistaken for it: the debug
// connector of a Pi 5, or the Bluetooth chip's port of an older model. Otherwise it returns "".
func (pi RaspberryPi) HeaderPortInstead(root fs.FS, port string) string {
	node, _ := ResolvePort(root, port)
	header, _ := ResolvePort(root, pi.HeaderPort())
	if pi == "" || node == header || !slices.Contains([]string{"/dev/serial0", "/dev/serial1", "/dev/ttyAMA0", "/dev/ttyAMA10", "/dev/ttyS0"}, node) {
		return ""
	}
	return pi.HeaderPort()
}

// IsMiniUART reports whether port is the one that accepts rates which it cannot keep to. By
// nfcpy's account, it works with a PN532 only at 115200 baud.
func (pi RaspberryPi) IsMiniUART(root fs.FS, port string) bool {
	node, _ := ResolvePort(root, port)
	return pi != "" && node == "/dev/ttyS0"
}

// ResolvePort follows links, such as /dev/serial0, to the device node.
func ResolvePort(root fs.FS, node string) (_ string, exists bool) {
	const maxLinks = 8
	for range maxLinks {
		target, err := fs.ReadLink(root, strings.TrimPrefix(node, "/"))
		if err != nil {
			break
		}
		if !path.IsAbs(target) {
			target = path.Join(path.Dir(node), target)
		}
		node = target
	}
	_, err := fs.Lstat(root, strings.TrimPrefix(node, "/"))
	return node, err == nil
}
