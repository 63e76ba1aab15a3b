package doctor

import (
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// machine makes files, and links of contents that start with an arrow.
func machine(layers ...map[string]string) fs.FS {
	files, root := map[string]string{}, fstest.MapFS{}
	for _, layer := range layers {
		maps.Copy(files, layer)
	}
	for name, content := range files {
		root[name] = &fstest.MapFile{Data: []byte(content)}
		if target, ok := strings.CutPrefix(content, "-> "); ok {
			root[name] = &fstest.MapFile{Data: []byte(target), Mode: fs.ModeSymlink}
		}
	}
	return root
}

func problems(findings []Finding) (s string) {
	for _, f := range findings {
		if !f.OK {
			s += f.Text + " => " + f.Cure + "\n"
		}
	}
	return s
}

func TestFindings(t *testing.T) {
	type files = map[string]string
	const usb = "sys/bus/usb/devices/1-2"
	healthy := files{"sys/class/nfc/nfc0/rfkill3/soft": "0\n"}
	libnfc := files{"lib/modprobe.d/blacklist-libnfc.conf": "#blacklist fdp\nblacklist nfc\nblacklist pn533_usb\n"}
	reader := files{usb + "/idVendor": "072f\n", usb + "/idProduct": "2200\n", usb + "/busnum": "1\n", usb + "/devnum": "7\n"}
	claimed := files{usb + ":1.0/driver": "-> ../usbfs"}
	kernel := func(modules string) files {
		return files{"proc/sys/kernel/osrelease": "6.6.0\n", "lib/modules/6.6.0/modules.dep": modules}
	}
	cloud, coreOnly := kernel("kernel/fs/nfs/nfs.ko.xz:\n"), kernel("kernel/net/nfc/nfc.ko.xz: kernel/net/rfkill/rfkill.ko.xz\n")
	for want, root := range map[string]fs.FS{
		"nfc module is not loaded":               machine(),
		"loads it => sudo modprobe nfc":          machine(coreOnly),
		"no nfc module, so modprobe cannot help": machine(cloud),
		"dnf install":                            machine(cloud, files{"etc/fedora-release": ""}),
		"pn533_usb, which this kernel lacks":     machine(coreOnly, reader),
		"plug one in, then check again":          machine(coreOnly),
		"blacklist-libnfc.conf keeps nfc, pn":    machine(libnfc),
		"=> sudo rfkill unblock nfc":             machine(healthy, files{"sys/class/nfc/nfc0/rfkill3/soft": "1\n"}),
		"hardware switch":                        machine(healthy, files{"sys/class/nfc/nfc0/rfkill3/hard": "1\n"}),
		"disable --now neard":                    machine(healthy, files{"proc/9/comm": "neard\n"}),
		"not bound to its driver pn533_usb":      machine(reader),
		"only root can see which":                machine(reader, claimed),
		"give it to the kernel => sudo systemctl disable": machine(reader, claimed,
			files{"proc/9/comm": "pcscd\n", "proc/9/fd/4": "-> /dev/bus/usb/001/007"}),
	} {
		if got := problems(Examine(Machine{Root: root})); !strings.Contains(got, want) {
			t.Errorf("want %q in:\n%s", want, got)
		}
	}
	if got := problems(Examine(Machine{Root: machine(healthy, libnfc)})); got != "" {
		t.Errorf("a working machine has problems:\n%s", got)
	}
	if got := problems(Examine(Machine{Root: machine(healthy), StatusErr: os.ErrPermission})); !strings.Contains(got, "usermod -aG nfcsec") {
		t.Errorf("a user outside the group is told:\n%s", got)
	}
}

func TestControllersAreDescribed(t *testing.T) {
	const parent = "sys/class/nfc/nfc0/device/"
	devices := []nfcnl.Device{{Name: "nfc0", Protocols: nfcnl.ProtocolNFCDEP | nfcnl.ProtocolMIFARE}}
	for _, tc := range []struct {
		driver, alias, want string
		ok                  bool
	}{
		{"pn533_usb", "usb:v04E6p5591d0100", "driver pn533_usb, profile pn533: initiator and target in turn, PDUs up to 249 bytes", true},
		{"pn533_usb", "usb:v072Fp2200d0214", "an ACR122U cannot be a target", true},
		{"pn532_uart", "of:Nnfc", "pn532_uart driver cannot do peer-to-peer", false},
		{"nxp-nci_i2c", "acpi:NXP1001:", "profile nci: initiator and target at once", true},
		{"novel", "", "driver novel, profile unknown: initiator and target in turn", true},
	} {
		findings := Examine(Machine{Root: machine(map[string]string{parent + "driver": "-> ../" + tc.driver, parent + "modalias": tc.alias}), Devices: devices})
		if !slices.ContainsFunc(findings, func(f Finding) bool { return strings.Contains(f.Text, tc.want) && f.OK == tc.ok }) {
			t.Errorf("want %q, ok %v, in %+v", tc.want, tc.ok, findings)
		}
	}
}

func TestSerialPortFindings(t *testing.T) {
	type files = map[string]string
	port := files{"dev/serial0": "-> ttyAMA0", "dev/ttyAMA0": "", "proc/5/comm": "nfcsecd\n", "proc/5/fd/9": "-> /dev/ttyAMA0"}
	modemManager := files{"proc/9/comm": "ModemManager\n", "sys/class/tty/ttyAMA0/dev": "188:0\n"}
	for _, c := range []struct {
		root             fs.FS
		state, err, want string
	}{
		{machine(port), "polling", "", ""},
		{machine(port, modemManager), "polling", "", ""},
		{machine(), "absent", "", "do_serial_hw"},
		{machine(port), "absent", "", "pn532.conf"},
		{machine(port), "down", string(report.Denied), "group dialout"},
		{machine(port), "down", "set its switches to HSU", "HSU"},
		{machine(port, files{"sys/class/tty/console/active": "tty1 ttyAMA0\n"}), "down", "silent", "do_serial_cons"},
		{machine(port, files{"proc/9/comm": "agetty\n", "proc/9/fd/0": "-> /dev/ttyAMA0"}), "polling", "", "mask --now 'serial-getty@ttyAMA0.service'"},
		{machine(port, modemManager, files{"run/udev/data/c188:0": "E:ID_BUS=usb\nE:ID_MM_CANDIDATE=1\n"}), "polling", "", "disable --now ModemManager"},
	} {
		status := report.Status{Transports: []string{"pn532"}, Adapters: []report.Adapter{{Name: "pn532", State: c.state, Error: c.err, Problem: report.Problem(c.err), Hardware: report.Hardware{Port: "/dev/serial0"}}}}
		if got := problems(Examine(Machine{Root: c.root, Status: status})); !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("want %q in:\n%s", c.want, got)
		}
	}
}

func TestEveryTransportIsExamined(t *testing.T) {
	board := func(name string) report.Adapter {
		return report.Adapter{Name: name, State: "absent", Hardware: report.Hardware{Port: "/dev/" + name}}
	}
	status := report.Status{Transports: []string{"pn532", "llcp", "pn532"}, Adapters: []report.Adapter{board("left"), board("right")}}
	got := problems(Examine(Machine{Root: machine(), Status: status}))
	for _, want := range []string{"/dev/left does not exist", "/dev/right does not exist", "nfc module is not loaded"} {
		if !strings.Contains(got, want) {
			t.Errorf("want %q in:\n%s", want, got)
		}
	}
}

func TestRaspberryPiPorts(t *testing.T) {
	type files = map[string]string
	const model = "sys/firmware/devicetree/base/model"
	pi5 := files{model: "Raspberry Pi 5 Model B Rev 1.0\x00", "dev/serial0": "-> ttyAMA10", "dev/ttyAMA10": "", "dev/ttyAMA0": "", "sys/class/tty/console/active": "ttyAMA10"}
	zeroW := files{model: "Raspberry Pi Zero W Rev 1.1\x00", "dev/serial0": "-> ttyS0", "dev/ttyS0": "", "dev/serial1": "-> ttyAMA0", "dev/ttyAMA0": ""}
	zero := files{model: "Raspberry Pi Zero Rev 1.3\x00", "dev/serial0": "-> ttyAMA0", "dev/ttyAMA0": ""}
	for _, c := range []struct {
		pi                 files
		port, state, first string
	}{
		{pi5, "/dev/serial0", "down", `set transport = "pn532:/dev/ttyAMA0"`},
		{pi5, "/dev/ttyAMA0", "down", "no console"},
		{pi5, "/dev/ttyUSB0", "absent", "does not exist"},
		{zeroW, "/dev/ttyAMA0", "down", `set transport = "pn532:/dev/serial0"`},
		{zeroW, "/dev/serial0", "polling", "mini UART"},
		{zero, "/dev/ttyAMA0", "down", "no console"},
	} {
		status := report.Status{Transports: []string{"pn532"}, Adapters: []report.Adapter{{Name: "pn532", State: c.state, Hardware: report.Hardware{Port: c.port}}}}
		if got := Examine(Machine{Root: machine(c.pi), Status: status}); !strings.Contains(got[0].Text, c.first) {
			t.Errorf("for %s on a %s, want %q first in %+v", c.port, c.pi[model], c.first, got)
		}
	}
}

func TestPCSCFindings(t *testing.T) {
	type files = map[string]string
	const usb, name = "sys/bus/usb/devices/1-2", "ACS ACR1252 Dual Reader [ACR1252 Dual Reader PICC] 00 00"
	installed, running := files{"usr/sbin/pcscd": ""}, files{"proc/9/comm": "pcscd\n"}
	plugged := files{usb + "/product": "ACR1252 Dual Reader\n", usb + ":1.0/interface": "ACR1252 Dual Reader PICC\n", usb + ":1.0/bInterfaceClass": "0b\n"}
	acr := func(driver string) files {
		return files{usb + "/idVendor": "072f\n", usb + "/idProduct": "2200\n", usb + ":1.0/driver": "-> ../" + driver}
	}
	daemon := func(state, reader string, problem report.Problem, transports ...string) report.Status {
		return report.Status{Transports: transports, Adapters: []report.Adapter{{Name: "pcsc0", State: state, Problem: problem, Hardware: report.Hardware{Profile: "pcsc", Reader: reader}}}}
	}
	readers, byDefault := []pcscd.Reader{{Name: name}, {Name: "Yubico YubiKey CCID 00 00"}}, report.Status{Transports: []string{"llcp"}}
	absent := daemon("absent", "", report.NoPCSCD, "pcsc")
	acr1552 := files{usb + "/product": "ACR1552 1S CL Reader\n", usb + "/idVendor": "072f\n", usb + "/idProduct": "2303\n", usb + ":1.0/bInterfaceClass": "0b\n", usb + ":1.1/bInterfaceClass": "0b\n"}
	libccid := func(secondProduct string) files {
		return files{"usr/lib/pcsc/drivers/ifd-ccid.bundle/Contents/Info.plist": `<plist><dict><key>CFBundleName</key><string>CCID</string>
			<key>ifdVendorID</key><array><string>0x04E6</string><string>0x072F</string></array>
			<key>ifdProductID</key><array><string>0x2303</string><string>` + secondProduct + `</string></array></dict></plist>`}
	}
	for _, c := range []struct {
		m    Machine
		want string
		n    int
	}{
		{Machine{Root: machine(installed), Readers: readers, Status: byDefault}, `transport = ["llcp", "pcsc"] at the top of the config => sudoedit`, 1},
		{Machine{Root: machine(plugged), Status: byDefault}, "=> sudo apt install pcscd", 1},
		{Machine{Root: machine(installed, acr1552, libccid("0x223B")), Status: byDefault}, "libccid is too old for the reader \"ACR1552 1S CL Reader\" (USB ID 072f:2303); install 1.5.3", 1},
		{Machine{Root: machine(installed, acr1552, libccid("0x223B")), Status: daemon("absent", "", "", "pcsc")}, "libccid is too old", 1},
		{Machine{Root: machine(installed, acr1552, libccid("0x2303")), Status: daemon("polling", name, "", "pcsc")}, "", 0},
		{Machine{Root: machine(installed, acr1552, libccid("0x2303")), Status: daemon("absent", "", "", "pcsc")}, "pcscd has no contactless reader", 1},
		{Machine{Root: machine(), Status: absent}, "=> sudo apt install pcscd", 1},
		{Machine{Root: machine(files{"etc/fedora-release": ""}), Status: absent}, "=> sudo dnf install pcsc-lite", 1},
		{Machine{Root: machine(installed), Status: absent}, "=> sudo systemctl enable --now pcscd.socket", 1},
		{Machine{Root: machine(installed), Readers: readers, Status: daemon("down", "", report.Denied, "pcsc")}, "sudo tee /etc/polkit-1/rules.d/", 1},
		{Machine{Root: machine(installed), Readers: readers, Status: daemon("polling", name, report.Denied, "pcsc")}, "access_card", 1},
		{Machine{Root: machine(installed), Readers: readers, Status: daemon("absent", "", "", "pcsc")}, `add "pcsc:` + name + `"`, 2},
		{Machine{Root: machine(running, acr("pn533_usb")), Status: daemon("absent", "", "", "pcsc")}, "leave it to pcscd => echo 'blacklist pn533_usb'", 2},
		{Machine{Root: machine(running, acr("usbfs"), files{"sys/class/nfc/nfc0/name": ""}), Status: byDefault}, `pcscd has it; to touch a PN532 board, put the line transport = ["llcp", "pcsc"]`, 1},
		{Machine{Root: machine(running, acr("usbfs")), Status: daemon("polling", "ACR122U", "", "llcp", "pcsc")}, "", 0},
		{Machine{Root: machine(installed), Readers: readers, Status: daemon("polling", name, "", "llcp", "pcsc")}, "", 0},
	} {
		if got := problems(Examine(c.m)); !strings.Contains(got, c.want) || strings.Count(got, "\n") != c.n {
			t.Errorf("want %d problems, and %q, in:\n%s", c.n, c.want, got)
		}
	}
}

func TestCuresForACommandsOwnDevice(t *testing.T) {
	type files = map[string]string
	port := files{"dev/ttyUSB0": "", "proc/self": "-> 5", "proc/5/comm": "nfcsec\n", "proc/5/fd/9": "-> /dev/ttyUSB0"}
	daemon := files{"proc/9/comm": "nfcsecd\n", "proc/9/fd/3": "-> /dev/ttyUSB0"}
	pi5 := files{"sys/firmware/devicetree/base/model": "Raspberry Pi 5 Model B Rev 1.0\x00", "dev/serial0": "-> ttyAMA10", "dev/ttyAMA10": "", "dev/ttyAMA0": ""}
	device := func(transport, state string, problem report.Problem, hardware report.Hardware) report.Status {
		return report.Status{Transports: []string{transport}, Adapters: []report.Adapter{{Name: "own", State: state, Problem: problem, Hardware: hardware}}}
	}
	usb, reader := report.Hardware{Port: "/dev/ttyUSB0"}, []pcscd.Reader{{Name: "ACS ACR1252 PICC 00 00"}}
	for want, m := range map[string]Machine{
		"":                                     {Root: machine(port), Status: device("pn532", "polling", "", usb)},
		`=> sudo usermod -aG dialout "$USER"`:  {Root: machine(port), Status: device("pn532", "down", report.Denied, usb)},
		"the daemon has /dev/ttyUSB0 open":     {Root: machine(port, daemon), Status: device("pn532", "polling", "", usb)},
		"--transport 'pn532:/dev/ttyAMA0'":     {Root: machine(pi5), Status: device("pn532", "down", "", report.Hardware{Port: "/dev/serial0"})},
		`subject.user == "'"$USER"'"`:          {Root: machine(), Status: device("pcsc", "down", report.Denied, report.Hardware{Profile: "pcsc"})},
		"=> nfcsec doctor --transport 'pcsc'":  {Root: machine(), Status: device("sim", "down", "", report.Hardware{}), Readers: reader},
		"leave --transport out, and use the d": {Root: machine(files{"sys/class/nfc/nfc0/name": ""}), Status: device("llcp", "down", report.Denied, report.Hardware{})},
	} {
		m.OwnDevice = true
		got := problems(Examine(m))
		if !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("want %q in:\n%s", want, got)
		}
		if strings.Contains(got, "restart nfcsecd") || strings.Contains(got, "config") {
			t.Errorf("a cure is the daemon's:\n%s", got)
		}
	}
}

func TestATransportThatIsStillStartingIsNoSuccess(t *testing.T) {
	for _, kind := range []string{"pn532", "pcsc"} {
		got := problems(Examine(Machine{Root: machine(), Status: report.Status{Transports: []string{kind}}}))
		if !strings.Contains(got, "has not yet said") {
			t.Errorf("for %s the problems are %q", kind, got)
		}
	}
}
