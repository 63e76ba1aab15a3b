package doctor

import (
	"io/fs"
	"maps"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/nfcsecd/nfcsecd/internal/report"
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
	for want, root := range map[string]fs.FS{
		"nfc module is not loaded":            machine(),
		"blacklist-libnfc.conf keeps nfc, pn": machine(libnfc),
		"=> sudo rfkill unblock nfc":          machine(healthy, files{"sys/class/nfc/nfc0/rfkill3/soft": "1\n"}),
		"hardware switch":                     machine(healthy, files{"sys/class/nfc/nfc0/rfkill3/hard": "1\n"}),
		"disable --now neard":                 machine(healthy, files{"proc/9/comm": "neard\n"}),
		"not bound to its driver pn533_usb":   machine(reader),
		"only root can see which":             machine(reader, claimed),
		"pcscd holds the USB reader 072f:2200 => sudo systemctl disable": machine(reader, claimed,
			files{"proc/9/comm": "pcscd\n", "proc/9/fd/4": "-> /dev/bus/usb/001/007"}),
	} {
		if got := problems(Examine(root, report.Status{}, nil)); !strings.Contains(got, want) {
			t.Errorf("want %q in:\n%s", want, got)
		}
	}
	if got := problems(Examine(machine(healthy, libnfc), report.Status{}, nil)); got != "" {
		t.Errorf("a working machine has problems:\n%s", got)
	}
	if got := problems(Examine(machine(healthy), report.Status{}, os.ErrPermission)); !strings.Contains(got, "usermod -aG nfcsec") {
		t.Errorf("a user outside the group is told:\n%s", got)
	}
}
