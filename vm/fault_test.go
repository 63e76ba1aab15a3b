package vm

import "testing"

func TestFindFault(t *testing.T) {
	for line, want := range map[string]bool{
		"WARNING: CPU: 0 PID: 9 at kernel/workqueue.c:1 __queue_work+0x1/0x2": true,
		"BUG: kernel NULL pointer dereference, address: 0000000000000008":     true,
		"kernel BUG at net/core/skbuff.c:1!":                                  true,
		"Oops: general protection fault, probably for non-canonical address":  true,
		"general protection fault, probably for non-canonical address":        true,
		"Kernel panic - not syncing: sysrq triggered crash":                   true,
		"INFO: task rmmod:7 blocked for more than 120 seconds.":               true,
		"traps: a.out[7] general protection fault ip:1 sp:2 error:0":          false,
		"RETBleed: WARNING: Spectre v2 mitigation leaves CPU vulnerable":      false,
		"llcp: nfc_llcp_symm_timer: SYMM timeout":                             false,
	} {
		got, found := findFault("[    1.000000] before\n[   12.345678] " + line + "\n[   13.000000] after\n")
		if found != want || found && got != line {
			t.Errorf("%q: got %q, %v; want %v", line, got, found, want)
		}
	}
}
