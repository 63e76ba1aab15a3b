package daemon

import (
	"fmt"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/systemd"
)

// listen takes the clients' socket from systemd, or opens it for its owner and
// the group nfcsec.
func (d *daemon) listen() (*net.UnixListener, error) {
	path := d.started.Socket
	l, err := systemd.Listener()
	if l != nil && l.Addr().String() != path {
		d.log.Warn("the socket setting is ignored; set ListenStream in nfcsecd.socket instead", "socket", l.Addr())
	}
	if l != nil || err != nil {
		return l, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, fmt.Errorf("cannot create the socket's directory: %w; choose another with --socket", err)
	}
	if l, err = unixsock.Listen("unix", path); err != nil {
		return nil, fmt.Errorf("--socket: %w", err)
	}
	if group, err := user.LookupGroup(control.Group); err == nil {
		if gid, err := strconv.Atoi(group.Gid); err == nil {
			_ = os.Chown(path, -1, gid) // This fails for a user outside the group, whose own group then stays.
		}
	}
	if err := os.Chmod(path, 0o660); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}
