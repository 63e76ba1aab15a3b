package image

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
)

// SerialDropIn has the settings of systemd/pn532.conf.
const SerialDropIn = `# nfcsec-provision prepare has added this copy of pn532.conf, so that the service can open a serial port.
[Unit]
Wants=modprobe@usbserial.service modprobe@cdc_acm.service
After=modprobe@usbserial.service modprobe@cdc_acm.service

[Service]
SupplementaryGroups=dialout
PrivateDevices=no
DeviceAllow=char-tty[A-Za-z]* rw
`

// uartLines switch the header's UART on, for every model of Raspberry Pi.
const uartLines = `
# nfcsec-provision prepare has added these, for a PN532 on the header.
[all]
enable_uart=1
[pi5]
dtparam=uart0=on
[all]
`

// headerPorts are the names that a Raspberry Pi's header may have, by its model.
var headerPorts = []string{"serial0", "ttyS0", "ttyAMA0"}

// planSerialPort gives the daemon a PN532's port to itself.
func (c *Changes) planSerialPort(device string) {
	im := c.im
	opensPorts := func(name string) bool { return im.unitSetting(name, "PrivateDevices") == "no" }
	if !slices.ContainsFunc(im.glob(daemonDropIns+"/*.conf"), opensPorts) {
		c.write(daemonDropIns+"/pn532.conf", SerialDropIn)
	}
	if groups := im.read("etc/group"); groups != "" && !strings.Contains("\n"+groups, "\ndialout:") {
		c.note(fmt.Sprintf("the image lacks the group dialout; name the group of its serial ports in /%s/pn532.conf", daemonDropIns))
	}
	ports := []string{path.Base(device)}
	isPi := im.find("etc/rpi-issue", "boot/firmware/config.txt", "boot/config.txt") != ""
	if isPi && slices.Contains(headerPorts, ports[0]) {
		ports = headerPorts
		c.planHeader()
	} else {
		c.refuseConsole(ports[0])
	}
	for _, port := range ports {
		c.remove(im.locateLink(localUnits + "/getty.target.wants/serial-getty@" + port + ".service"))
	}
}

// consoleOn matches the words by which the kernel takes one of the ports.
func consoleOn(ports ...string) *regexp.Regexp {
	var quoted []string
	for _, port := range ports {
		quoted = append(quoted, regexp.QuoteMeta(port))
	}
	return regexp.MustCompile(`\b(console|kgdboc)=(` + strings.Join(quoted, "|") + `)\b[^\s"]* ?`)
}

func (c *Changes) refuseConsole(port string) {
	for _, name := range commandLines {
		if consoleOn(port).MatchString(comment.ReplaceAllString(c.im.read(name), "")) {
			c.refuse(fmt.Sprintf("the image's /%s puts a console on the PN532's port, %s; take that word out", name, port))
		}
	}
}

// planHeader does to a Raspberry Pi's boot partition what raspi-config would.
func (c *Changes) planHeader() {
	im := c.im
	commandLine := im.find("boot/firmware/cmdline.txt", "boot/cmdline.txt")
	config := path.Join(path.Dir(commandLine), "config.txt")
	if commandLine == "" || !im.has(config) {
		c.refuse("the PN532's port needs changes on the image's boot partition, which is not there; mount it at boot/firmware in the image")
		return
	}
	if before := im.read(commandLine); consoleOn(headerPorts...).MatchString(before) {
		c.write(commandLine, consoleOn(headerPorts...).ReplaceAllString(before, ""))
		c.note(fmt.Sprintf("the console has been taken off the PN532's port, in /%s", commandLine))
	}
	if before := im.read(config); !strings.Contains(before, uartLines) {
		c.write(config, before+uartLines)
		c.note(fmt.Sprintf("the header's UART has been switched on, in /%s", config))
	}
}
