// Package doctor looks for what keeps NFC from working. It reads, and changes nothing.
package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/controller"
	"github.com/nfcsecd/nfcsecd/internal/text"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// A Finding is the result of one check. The JSON keys are a public promise.
type Finding struct {
	Check string `json:"check"`
	OK    bool   `json:"ok"`
	Text  string `json:"text"`
	Cure  string `json:"cure,omitempty"` // a command
}

type examination struct {
	root     fs.FS
	findings []Finding
}

// Examine checks the machine whose files are root, the adapters that its kernel
// lists, and the daemon's status or the error that asking for it gave.
func Examine(root fs.FS, devices []nfcnl.Device, status report.Status, statusErr error) []Finding {
	e := &examination{root: root}
	for _, a := range status.Adapters {
		if a.Port != "" {
			e.checkSerialPort(a)
		}
	}
	if usesKernel(status) {
		adapters := e.glob("sys/class/nfc/*")
		e.checkModule()
		e.checkBlacklists(len(adapters) > 0)
		e.checkAdapters(adapters)
		e.checkControllers(devices)
		e.checkReaders()
		e.checkOtherDaemons(len(adapters) > 0)
	}
	e.checkDaemon(status, statusErr)
	return e.findings
}

// usesKernel reports whether the daemon drives the kernel's adapters. One that does not
// answer is assumed to, since that is its default.
func usesKernel(status report.Status) bool {
	return len(status.Transports) == 0 || slices.Contains(status.Transports, "llcp") || slices.Contains(status.Transports, "native")
}

// note records a finding, which is a problem if it has a cure.
func (e *examination) note(check, what, cure string) {
	const limit = 1000
	e.findings = append(e.findings, Finding{check, cure == "", text.Clean(what, limit), text.Clean(cure, limit)})
}

func (e *examination) glob(pattern string) []string {
	paths, _ := fs.Glob(e.root, pattern) // The patterns are well formed.
	return paths
}

// read returns "" for a file that is missing or closed to this user.
func (e *examination) read(name string) string {
	content, _ := fs.ReadFile(e.root, name)
	return strings.TrimSpace(string(content))
}

func (e *examination) checkAdapters(adapters []string) {
	switch {
	case len(adapters) > 0:
	case e.lacks("nfcsim"):
		e.note("adapter", "the kernel has no NFC adapter; plug one in, then check again", "nfcsec doctor")
	default:
		e.note("adapter", "the kernel has no NFC adapter; plug one in, or load the simulated pair", "sudo modprobe nfcsim")
	}
	for _, adapter := range adapters {
		name := path.Base(adapter)
		switch err := controller.Blocked(e.root, name); {
		case errors.Is(err, controller.ErrSoftBlock):
			e.note("rfkill", name+" is blocked by rfkill", "sudo rfkill unblock nfc")
		case err != nil:
			e.note("rfkill", fmt.Sprintf("%s is %v, then check it", name, err), "rfkill list nfc")
		default:
			e.note("adapter", name+" is present and not blocked", "")
		}
	}
}

// checkControllers says what each adapter's driver can do.
func (e *examination) checkControllers(devices []nfcnl.Device) {
	for _, d := range devices {
		c, cure := controller.Identify(e.root, d), ""
		what := d.Name + " has " + c.Describe().Summary()
		if c.Limit != "" {
			what += "; " + c.Limit
		}
		if !c.CanInitiate && !c.CanBeTarget {
			cure = readHardwareDoc
		}
		e.note("driver", what, cure)
	}
}

// running reports whether a process of this name exists.
func (e *examination) running(name string) bool {
	return slices.ContainsFunc(e.glob("proc/[0-9]*/comm"), func(file string) bool { return e.read(file) == name })
}

func (e *examination) checkDaemon(status report.Status, err error) {
	switch {
	case errors.Is(err, os.ErrPermission):
		e.note("permissions", "this user may not use the daemon's socket; join the group, then log in again", `sudo usermod -aG `+control.Group+` "$USER"`)
	case err != nil:
		e.note("daemon", "the daemon does not answer: "+err.Error(), "sudo systemctl start nfcsecd")
	default:
		e.note("daemon", "nfcsecd answers, and this user may use it", "")
	}
	for _, a := range status.Adapters {
		switch {
		case a.Port != "" && (a.State == "absent" || a.State == "down"): // checkSerialPort has reported it.
		case strings.Contains(a.Error, "CAP_NET_ADMIN"):
			e.note("permissions", "the daemon may not control "+a.Name+"; run it as the service, which has CAP_NET_ADMIN", "sudo systemctl restart nfcsecd")
		case a.State == "off":
			e.note("daemon", a.Name+" was switched off", "sudo busctl set-property org.nfcsec.Daemon1 /org/nfcsec/"+a.Name+" org.nfcsec.Adapter1 Powered b true")
		case a.State == "absent":
			e.note("daemon", "the daemon waits for "+a.Name+"; set adapter to one that is present", "sudoedit /etc/nfcsec/nfcsecd.toml")
		case a.Error != "" && a.State != "blocked":
			e.note("daemon", fmt.Sprintf("%s is %s: %s", a.Name, a.State, a.Error), "sudo nfcsec monitor")
		}
	}
}
