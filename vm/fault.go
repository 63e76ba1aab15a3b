package vm

import "regexp"

// faultLine matches the line that opens a kernel warning, oops or panic. It is
// anchored, as the kernel uses some of the same words for crashed programs and
// for advice about the processor.
var faultLine = regexp.MustCompile(`(?m)^(?:\[[ \d.]+\] )?((?:` +
	`WARNING: |BUG: |kernel BUG at |Oops: |general protection fault|Kernel panic|UBSAN: |` +
	`watchdog: BUG: |INFO: task .* blocked for more than|rcu: INFO: .* stall` +
	`).*)$`)

// findFault returns the first fault in a kernel log.
func findFault(log string) (line string, found bool) {
	if m := faultLine.FindStringSubmatch(log); m != nil {
		return m[1], true
	}
	return "", false
}
