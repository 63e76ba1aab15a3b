package doctor

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
)

// allowPCSC writes what the package ships in dbus/org.nfcsec.pcscd.rules, ahead of any rule that refuses.
// The shell expands user.
func allowPCSC(user string) string {
	return `echo 'polkit.addRule(function(action, subject) { if (subject.user == "'` + user + `'" && ` +
		`(action.id == "org.debian.pcsc-lite.access_pcsc" || action.id == "org.debian.pcsc-lite.access_card")) return polkit.Result.YES; });' | ` +
		`sudo tee /etc/polkit-1/rules.d/00-` + user + `-pcscd.rules`
}

func isDenied(a report.Adapter) bool { return a.Problem == report.Denied }

// checkPCSC examines pcscd and its readers, and reports whether there is a contactless one.
func (e *examination) checkPCSC() (hasReader bool) {
	needsInstall := !e.uses("pcsc") && len(e.contactlessCCIDs()) > 0 && !e.hasPCSCD()
	if needsInstall {
		advice, _ := e.addTransport("pcsc")
		e.noteUnused("pcscd", "a contactless reader is plugged in, and pcscd, which drives it, is not installed; install it, and "+advice, e.installPCSC())
	}
	lacksDriver := e.checkCCIDDrivers()
	for _, a := range e.Status.Adapters {
		isExplained := lacksDriver && a.State == "absent" && a.Problem != report.NoPCSCD
		if a.Profile == "pcsc" && !isExplained {
			e.checkPCSCAdapter(a)
		}
	}
	for _, r := range e.Readers {
		kind := pcscd.KindOf(r.Name)
		isKernels := strings.Contains(r.Name, "ACR122") && e.usesKernel() && !e.uses("pcsc") // checkReaders reports it.
		switch hasReader = hasReader || kind == pcscd.Contactless; {
		case isKernels, slices.ContainsFunc(e.Status.Adapters, func(a report.Adapter) bool { return a.Reader == r.Name || a.Profile == "pcsc" && isDenied(a) }):
		case kind == pcscd.Contactless && !e.uses("pcsc"):
			advice, cure := e.addTransport("pcsc")
			e.noteUnused("reader", fmt.Sprintf("pcscd has the reader %q, and %s lacks it; %s", r.Name, e.settings(), advice), cure)
		case kind == pcscd.Contactless:
			advice, cure := e.addTransport("pcsc:" + r.Name)
			e.noteUnused("reader", fmt.Sprintf("pcscd has the reader %q, and %s names others; %s", r.Name, e.settings(), advice), cure)
		case kind == pcscd.Unknown && !e.anyAdapterWorks():
			advice, _ := e.addTransport("pcsc:" + r.Name)
			e.note("reader", fmt.Sprintf("pcscd has the reader %q; if that is contactless, %s", r.Name, advice), "")
		}
	}
	return hasReader || needsInstall || lacksDriver
}

// noteUnused is about hardware that the daemon could use. That is a problem only if it has no other.
func (e *examination) noteUnused(check, what, cure string) {
	if e.anyAdapterWorks() {
		cure = ""
	}
	e.note(check, what, cure)
}

func (e *examination) checkPCSCAdapter(a report.Adapter) {
	switch {
	case isDenied(a) && e.OwnDevice:
		e.note("permissions", "pcscd refuses this user; log in at the machine itself, or add a polkit rule", allowPCSC(`"$USER"`))
	case isDenied(a):
		e.note("permissions", "pcscd refuses the daemon; run it as the service, whose user nfcsec needs a polkit rule", allowPCSC("nfcsec")+" && sudo systemctl restart nfcsecd")
	case a.State != "absent":
		if a.Reader != "" {
			e.note("reader", fmt.Sprintf("%s is pcscd's reader %q", a.Name, a.Reader), "")
		}
	case a.Problem != report.NoPCSCD:
		e.note("reader", fmt.Sprintf("pcscd has no contactless reader for %s; plug it in, or install its driver", a.Name), e.installPCSC())
	case e.hasPCSCD():
		e.note("pcscd", "pcscd is installed, and is not running", "sudo systemctl enable --now pcscd.socket")
	default:
		e.note("pcscd", "the transport pcsc needs pcscd, which is not installed", e.installPCSC())
	}
}

func (e *examination) hasPCSCD() bool {
	return len(e.glob("usr/*bin/pcscd")) > 0 || len(e.Readers) > 0 || e.running("pcscd")
}

func (e *examination) installPCSC() string {
	if e.isFedora() {
		return "sudo dnf install pcsc-lite pcsc-lite-ccid && sudo systemctl enable --now pcscd.socket"
	}
	return "sudo apt install pcscd libccid"
}
