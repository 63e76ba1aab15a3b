// Package version says which release this is. The file VERSION beside it is the one place that says so.
package version

import (
	"cmp"
	_ "embed" // for VERSION
	"strings"
)

//go:embed VERSION
var source string

// release is set by the linker if a packager gives the Makefile another version.
var release string

// String returns the version that --version prints.
func String() string { return cmp.Or(release, strings.TrimSpace(source)) }
