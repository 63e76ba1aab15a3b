// Package access decides who may do what. Both fronts ask it, through the broker.
package access

import (
	"context"
	"fmt"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// An Action is a right, by its name in polkit.
type Action string

// The actions.
const (
	Use     Action = "org.nfcsec.use"     // channels, secrets and status
	Manage  Action = "org.nfcsec.manage"  // change adapters or trust
	Monitor Action = "org.nfcsec.monitor" // watch events and PDUs
)

// A Caller is who made a request, according to the kernel or the bus.
type Caller struct {
	UID     uint32
	GIDs    []uint32
	PID     uint32 // on the socket
	BusName string // on D-Bus

	Interactive bool // polkit may ask its user for a password
}

// Self is the user who runs this process. On a system that has no user numbers, that is user 0.
func Self() Caller { return Caller{UID: uint32(max(0, os.Geteuid()))} }

// Privileged is true of root, and of the user who runs the daemon and so has its key.
func (c Caller) Privileged() bool { return c.UID == 0 || int(c.UID) == os.Geteuid() }

// is reports whether c is the named user or, after an @, in the named group.
// Either may be a number.
func (c Caller) is(who string) bool {
	name, isGroup := strings.CutPrefix(who, "@")
	ids := []uint32{c.UID}
	if isGroup {
		ids = c.GIDs
		if g, err := user.LookupGroup(name); err == nil {
			name = g.Gid
		}
	} else if u, err := user.Lookup(name); err == nil {
		name = u.Uid
	}
	id, err := strconv.ParseUint(name, 10, 32)
	return err == nil && slices.Contains(ids, uint32(id))
}

// An Authority asks polkit whether a caller has a right. An error counts as a refusal.
type Authority func(context.Context, Caller, Action) (bool, error)

// Rights says what each caller may do, and counts what each holds. The zero value
// allows only privileged users and the group, and is safe for concurrent use.
type Rights struct {
	Quota

	// Authority is asked about callers that have no right of their own, unless it is nil.
	Authority atomic.Pointer[Authority]
}

// Allow returns nil if c may do a.
func (r *Rights) Allow(ctx context.Context, c Caller, a Action) error {
	if c.Privileged() || a == Use && c.is("@"+control.Group) {
		return nil
	}
	why := ""
	if ask := r.Authority.Load(); ask != nil {
		granted, err := (*ask)(ctx, c, a)
		if granted && err == nil {
			return nil
		}
		if err != nil {
			why = fmt.Sprintf(" (polkit could not be asked: %v)", err)
		}
	}
	cure := "run it as root"
	if a == Use {
		cure = "join the group " + control.Group
	}
	advice := fmt.Sprintf("%s, or have polkit grant %s", cure, a)
	return fault.New(fault.Denied, fmt.Sprintf("user %d may not do this%s", c.UID, why)).Advise(fault.Advice(advice))
}

// Reserved lists, for a service name, the users and @groups that may hold it.
type Reserved map[string][]string

// Allow returns nil if c may hold name.
func (r Reserved) Allow(c Caller, name string) error {
	holders, reserved := r[name]
	if !reserved || c.Privileged() || slices.ContainsFunc(holders, c.is) {
		return nil
	}
	return fault.Quoting(fault.Denied, "the name %q is reserved for another user; choose another, or change [reserve] in the daemon's config", name)
}
