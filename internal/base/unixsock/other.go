//go:build !linux

package unixsock

import "os"

// ReceivedFile finds none on this system. It is here so that clients compile.
func ReceivedFile([]byte) *os.File { return nil }
