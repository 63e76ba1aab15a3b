//go:build !linux || android

package clock

// IsSynchronised is false where it cannot be found out. Android kills an app that asks the kernel.
func IsSynchronised() bool { return false }
