package prepared

import (
	"os"
	"path/filepath"
)

// A VisitService is one that a prepared board offers to whoever visits it.
type VisitService string

// SSH is the one for logins.
const SSH VisitService = "ssh"

// VisitServices lists them all. Their units are in systemd/visit.
var VisitServices = []VisitService{"status", "logs", SSH}

// VisitMark is a file below a board's root. It says that the board reserves the names of all
// VisitServices, even of those that it does not offer. Release 0.3.0 wrote no such file, and on its
// boards a user may have a service of the same name.
const VisitMark = "etc/nfcsec/reserve-visit-names"

// Unit returns the service's instance of the template unit.
func (s VisitService) Unit() string { return "nfcsec-serve@" + string(s) + ".service" }

// User returns the account that the unit runs as.
func (s VisitService) User() string { return "nfcsec-" + string(s) }

// IsReserved reports whether a board keeps the name for User. Any user may ask.
func (s VisitService) IsReserved(root string) bool {
	enablingLink := "etc/systemd/system/multi-user.target.wants/" + s.Unit()
	for _, path := range []string{VisitMark, enablingLink} {
		if _, err := os.Lstat(filepath.Join(root, path)); err == nil {
			return true
		}
	}
	return false
}
