package doctor

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/link/controller"
)

const allowSerialPorts = "sudo install -Dm644 -t /etc/systemd/system/nfcsecd.service.d /usr/share/nfcsecd/pn532.conf && sudo systemctl daemon-reload && sudo systemctl restart nfcsecd"

// checkSerialPort examines the port of a board that the daemon drives itself. It sends
// the board nothing, and learns of its answers from the daemon's status.
func (e *examination) checkSerialPort(a report.Adapter) {
	node, exists := controller.ResolvePort(e.Root, a.Port)
	pi := controller.FindRaspberryPi(e.Root)
	if header := pi.HeaderPortInstead(e.Root, a.Port); header != "" && (a.State == "absent" || a.State == "down") {
		advice, cure := e.replaceTransport("pn532:" + header)
		e.note("port", fmt.Sprintf("on a %s, pins 8 and 10 are %s and not %s; %s", pi, header, a.Port, advice), cure)
		return
	}
	if !exists {
		e.note("port", a.Port+" does not exist; plug the adapter in or, on a Raspberry Pi, enable the serial port and reboot", "sudo raspi-config nonint do_serial_hw 0")
		return
	}
	if pi.IsMiniUART(e.Root, a.Port) {
		e.note("port", fmt.Sprintf("on a %s, %s is the mini UART, which stays at 115200 baud; dtoverlay=disable-bt in config.txt gives those pins the full one", pi, a.Port), "")
	}
	e.checkPortUsers(node)
	switch {
	case isDenied(a) && e.OwnDevice:
		e.note("permissions", "this user may not open "+a.Port+"; join the group dialout, then log in again", `sudo usermod -aG dialout "$USER"`)
	// The service's sandbox hides the port, so that the daemon takes it to be absent.
	case a.State == "absent", a.State == "down" && isDenied(a):
		e.note("permissions", "the daemon may not open "+a.Port+"; it needs the group dialout, and as a service also access to serial ports", allowSerialPorts)
	case a.State == "down":
		e.note("board", a.Error, readHardwareDoc)
	default:
		e.note("board", fmt.Sprintf("a PN532 answers on %s: %s", a.Port, a.Abilities), "")
	}
}

// checkPortUsers looks for others that read from the port or write to it.
func (e *examination) checkPortUsers(node string) {
	name := path.Base(node)
	holder, pid := e.holder(node)
	switch {
	case slices.Contains(strings.Fields(e.read("sys/class/tty/console/active")), name):
		e.note("console", "the kernel's console is on "+node+"; take console= for that port off the kernel's command line and reboot. On a Raspberry Pi this does it", "sudo raspi-config nonint do_serial_cons 1")
	case holder == "agetty" || len(e.glob("run/systemd/units/invocation:serial-getty@"+name+".service")) > 0:
		e.note("console", "a login prompt runs on "+node, "sudo systemctl mask --now "+quote("serial-getty@"+name+".service"))
	case holder == "ModemManager" || e.running("ModemManager") && e.probedByModemManager(name):
		e.note("rival", "ModemManager probes "+node+" for a modem", "sudo systemctl disable --now ModemManager")
	case holder == "nfcsecd":
		e.note("rival", "the daemon has "+node+" open; leave --transport out, and use the daemon", "nfcsec doctor")
	case holder != "":
		e.note("rival", fmt.Sprintf("%s (process %s) has %s open", holder, pid, node), "sudo kill "+pid)
	default:
		e.note("port", "no console or other program was found on "+node, "")
	}
}

// probedByModemManager goes by the marks that udev has given a port.
func (e *examination) probedByModemManager(name string) bool {
	marks := e.read("run/udev/data/c" + e.read("sys/class/tty/"+name+"/dev"))
	return strings.Contains(marks, "ID_MM_CANDIDATE=1") && strings.Contains(marks, "ID_BUS=usb") && !strings.Contains(marks, "_IGNORE=1")
}
