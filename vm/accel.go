package vm

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
)

// accelerator returns how QEMU runs the guest: "tcg", which emulates, or "kvm".
// KVM is used only on request, because some hosts that are virtual machines
// themselves have a /dev/kvm that opens but cannot run a stock kernel.
func accelerator() (string, error) {
	name := cmp.Or(os.Getenv("NFCSEC_ACCEL"), "tcg")
	if name != "tcg" && name != "kvm" {
		return "", fmt.Errorf("NFCSEC_ACCEL is %q; set it to kvm, or unset it to emulate the processor", name)
	}
	return name, nil
}

// kvmFailure matches the lines that QEMU prints when KVM cannot go on. QEMU
// then pauses the guest for good, but does not exit.
var kvmFailure = regexp.MustCompile(`(?m)^(KVM internal error|KVM: entry failed|KVM: unknown exit|error: kvm run failed).*\n`)

// kvmWatcher keeps QEMU's standard error, and calls stop if KVM fails.
type kvmWatcher struct {
	tail
	stop func(error)
}

func (w *kvmWatcher) Write(b []byte) (int, error) {
	n, err := w.tail.Write(b)
	if line := kvmFailure.Find(w.data); line != nil {
		w.stop(fmt.Errorf("%w: QEMU: %s; this host's KVM cannot run the guest, so unset NFCSEC_ACCEL", ErrUnfinished, line[:len(line)-1]))
	}
	return n, err
}
