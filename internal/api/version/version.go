// Package version says which build this is.
package version

import "runtime/debug"

// release is set by the linker in builds that the Makefile runs.
var release string

// String returns the version that --version prints.
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "unknown"
}
