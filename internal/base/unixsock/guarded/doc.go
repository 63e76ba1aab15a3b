// Package guarded lets one end of a Unix stream socket fail visibly.
//
// Closing a Unix socket normally gives the other end a clean end of file, even
// when the process was killed. But if the closed socket had unread bytes, the
// other end reads what was sent and then ECONNRESET. So a [Conn] always leaves
// the newest byte that it has read in the kernel, and takes it only in
// [Conn.Finish]. Any other end, including the process's death, shows as a reset.
package guarded

import "errors"

// ErrLineTooLong is ReadLine's error at its limit.
var ErrLineTooLong = errors.New("line too long")
