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
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/link/controller"
	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// A Finding is the result of one check. The JSON keys are a public promise.
type Finding struct {
	Check string `json:"check"`
	OK    bool   `json:"ok"`
	Text  string `json:"text"`
	Cure  string `json:"cure,omitempty"` // a command

	// Warning marks a finding that is OK today, and that someone should act on.
	Warning bool `json:"warning,omitempty"`
}

// A Machine is what there is to examine.
type Machine struct {
	Root    fs.FS
	Devices []nfcnl.Device // the adapters that the kernel lists
	Readers []pcscd.Reader // those that pcscd lists, if it can be asked

	// Status is the daemon's, unless asking for it gave StatusErr.
	Status    report.Status
	StatusErr error

	// OwnDevice says that Status is that of the command's own device, which has the user's rights and no config.
	OwnDevice bool
}

type examination struct {
	Machine
	findings []Finding
}

// Examine runs every check that bears on the machine.
func Examine(m Machine) []Finding {
	e := &examination{Machine: m}
	if IsStarting(m.Status) {
		e.note("adapter", "a transport has not yet said whether its PN532 or pcscd answers; run the same command again", "nfcsec doctor")
	}
	for _, a := range m.Status.Adapters {
		if a.Port != "" {
			e.checkSerialPort(a)
		}
	}
	e.checkACR122U()
	hasReader := e.checkPCSC()
	if e.usesKernel() {
		e.checkKernel(hasReader || e.anyAdapterWorks())
	}
	e.checkDaemon(m.Status, m.StatusErr)
	return e.findings
}

func (e *examination) checkKernel(hasOtherHardware bool) {
	adapters := e.glob("sys/class/nfc/*")
	if len(adapters) == 0 && len(e.kernelsUSBReaders()) == 0 && hasOtherHardware {
		e.note("adapter", "the kernel has no NFC adapter, and needs none", "")
		return
	}
	e.checkModule()
	e.checkBlacklists(len(adapters) > 0)
	e.checkAdapters(adapters)
	e.checkControllers(e.Devices)
	e.checkReaders()
	e.checkOtherDaemons()
}

// usesKernel reports whether the daemon drives the kernel's adapters. One that does not
// answer is assumed to, since that is its default.
func (e *examination) usesKernel() bool {
	return len(e.Status.Transports) == 0 || e.uses("llcp") || e.uses("native")
}

func (e *examination) uses(transport string) bool {
	return slices.Contains(e.Status.Transports, transport)
}

func (e *examination) anyAdapterWorks() bool {
	return slices.ContainsFunc(e.Status.Adapters, func(a report.Adapter) bool { return a.State == "polling" || a.State == "linked" })
}

// note records a finding, which is a problem if it has a cure.
func (e *examination) note(check, what, cure string) {
	const limit = 1000
	e.findings = append(e.findings, Finding{Check: check, OK: cure == "", Text: text.Clean(what, limit), Cure: text.Clean(cure, limit)})
}

func (e *examination) glob(pattern string) []string {
	paths, _ := fs.Glob(e.Root, pattern) // The patterns are well formed.
	return paths
}

// read returns "" for a file that is missing or closed to this user.
func (e *examination) read(name string) string {
	content, _ := fs.ReadFile(e.Root, name)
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
		switch err := controller.Blocked(e.Root, name); {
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
		c, cure := controller.Identify(e.Root, d), ""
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
	case !e.OwnDevice:
		e.note("daemon", "nfcsecd answers, and this user may use it", "")
	}
	for _, warning := range status.Warnings {
		e.note("fleet", warning, "")
		e.findings[len(e.findings)-1].Warning = true
	}
	for _, a := range status.Adapters {
		switch {
		case a.Port != "" && (a.State == "absent" || a.State == "down"): // checkSerialPort has reported it.
		case a.Profile == "pcsc" && (a.State == "absent" || isDenied(a)): // So has checkPCSC.
		case isDenied(a) && e.OwnDevice:
			e.note("permissions", "this user may not control "+a.Name+", which needs CAP_NET_ADMIN; leave --transport out, and use the daemon", "sudo systemctl start nfcsecd")
		case a.Error != "" && a.State != "blocked" && e.OwnDevice:
			e.note("adapter", fmt.Sprintf("%s is %s: %s", a.Name, a.State, a.Error), readHardwareDoc)
		case isDenied(a):
			e.note("permissions", "the daemon may not control "+a.Name+"; run it as the service, which has CAP_NET_ADMIN", "sudo systemctl restart nfcsecd")
		case a.State == "off":
			e.note("daemon", a.Name+" was switched off", "sudo busctl set-property org.nfcsec.Daemon1 /org/nfcsec/"+a.Name+" org.nfcsec.Adapter1 Powered b true")
		case a.State == "absent":
			e.note("daemon", "the daemon waits for "+a.Name+"; set adapter to one that is present", editConfig)
		case a.Error != "" && a.State != "blocked":
			e.note("daemon", fmt.Sprintf("%s is %s: %s", a.Name, a.State, a.Error), "sudo nfcsec monitor")
		}
	}
}
