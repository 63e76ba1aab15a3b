package socket

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/memsock"
)

// askTimeout limits a question to the daemon about a channel.
const askTimeout = 2 * time.Second

func isBreak(err error) bool {
	return errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}

// explain adds the cause to the error of a broken channel. After Close, any error or
// end of file is that of a closed connection.
func (c *Conn) explain(op string, err error) error {
	switch {
	case err == nil:
		return nil
	case c.closed.Load():
		err = net.ErrClosed
	case errors.Is(err, os.ErrDeadlineExceeded):
		err = os.ErrDeadlineExceeded // without the names of the Unix socket
	case errors.Is(err, syscall.EPIPE) && c.writeClosed.Load():
		err = fmt.Errorf("%w: %w", syscall.EPIPE, syscall.ECONNRESET)
	case errors.Is(err, syscall.EPIPE):
		err = fmt.Errorf("%w%.0w", c.breakError(), syscall.EPIPE)
	case isBreak(err):
		err = c.breakError()
	default:
		return err
	}
	return &net.OpError{Op: op, Net: "nfcsec", Err: err}
}

func (c *Conn) breakError() error {
	c.askOnce.Do(func() { c.broken = c.askWhyBroken() })
	return c.broken
}

// askWhyBroken returns an error that matches ECONNRESET, with the cause that the
// daemon's status gives.
func (c *Conn) askWhyBroken() error {
	ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	isOurs := func(ch report.Channel) bool { return ch.Key == c.key }
	status, err := control.AwaitStatus(ctx, c.daemonPath, func(s report.Status) bool {
		i := slices.IndexFunc(s.Channels, isOurs)
		return i < 0 || s.Channels[i].Reason != ""
	})
	cause := "the daemon no longer knows why; see its log"
	var advice fault.Advice
	all := slices.Concat(status.Channels, status.Ended)
	switch i := slices.IndexFunc(all, isOurs); {
	case i >= 0 && all[i].Reason != "":
		advice = fault.Advice(all[i].Advice)
		cause = strings.TrimSuffix(all[i].Reason, "; "+all[i].Advice)
	case errors.Is(err, control.ErrNoDaemon) && memsock.IsPath(c.daemonPath):
		cause = "this device was closed"
	case errors.Is(err, syscall.ENOENT), errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ECONNRESET):
		cause = "the daemon on this device stopped"
	}
	return fmt.Errorf("the channel broke: %s%.0w%.0w", cause, syscall.ECONNRESET, advice)
}
