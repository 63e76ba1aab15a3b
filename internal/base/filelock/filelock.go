// Package filelock locks an open file against other processes, until the file is closed. A lock
// keeps nobody from reading or writing.
package filelock

import "errors"

// ErrHeld says that the file is locked through another opening of it.
var ErrHeld = errors.New("the lock is held")
