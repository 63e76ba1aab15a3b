//go:build linux

package files

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/base/durable"
)

const (
	// A receiver remembers this many sends of each of so many peers.
	maxSendsRemembered = 16
	maxPeersRemembered = 256

	memoryVersion = 1
)

// A memory is what a receiver knows of earlier sends. Receiver.mu guards it.
type memory struct {
	Version int           `json:"version"`
	Peers   []*peerMemory `json:"peers"` // in the order of their last send
}

type peerMemory struct {
	ID     string  `json:"id"`
	Paired bool    `json:"paired"`
	Sends  []*send `json:"sends"`

	// rejected are the files of its last send, if the program failed or did not run for those.
	// The peer may correct them without Force.
	rejected map[string]bool
}

// A send is one command, and its retries.
type send struct {
	Tickets []string `json:"tickets"`
	Started bool     `json:"started"`          // the program has been started
	Error   string   `json:"error,omitempty"`  // its verdict
	Output  string   `json:"output,omitempty"` // the end of what it wrote; only a peer's latest run has this
}

// interrupted is the verdict that stays if the receiver dies, or the program restarts the machine.
const interrupted = "the files were stored and the program had started, but the receiver stopped before it had a verdict; check there, since sending again runs it again"

// of returns what is known of a peer. To make room, it forgets a stranger before a paired peer.
func (m *memory) of(id string, paired bool) *peerMemory {
	p := &peerMemory{ID: id}
	if i := slices.IndexFunc(m.Peers, func(p *peerMemory) bool { return p.ID == id }); i >= 0 {
		p = m.Peers[i]
		m.Peers = slices.Delete(m.Peers, i, i+1)
	}
	p.Paired = paired
	m.Peers = appendWithin(m.Peers, p, maxPeersRemembered, func(p *peerMemory) bool { return !p.Paired })
	return p
}

// appendWithin appends an item. Beyond the limit it drops the oldest of little worth, or else the oldest.
func appendWithin[T comparable](list []T, item T, limit int, ofLittleWorth func(T) bool) []T {
	if list = append(list, item); len(list) > limit {
		i := max(0, slices.IndexFunc(list, ofLittleWorth))
		return slices.Delete(list, i, i+1)
	}
	return list
}

// sendFor returns the send that a header retries, with the tickets that show it, or a new one.
func (p *peerMemory) sendFor(h header) (found *send, known []string) {
	for _, s := range p.Sends {
		shared := slices.DeleteFunc(slices.Clone(h.Earlier), func(ticket string) bool { return !slices.Contains(s.Tickets, ticket) })
		if known = append(known, shared...); len(shared) > 0 && (found == nil || s.Started) {
			found = s
		}
	}
	if found == nil {
		found = new(send)
		p.Sends = append(p.Sends, found)
	}
	if len(p.Sends) > maxSendsRemembered {
		i := max(0, slices.IndexFunc(p.Sends, func(s *send) bool { return !s.Started && s != found }))
		p.Sends = slices.Delete(p.Sends, i, i+1)
	}
	found.Tickets = appendWithin(found.Tickets, h.Ticket, maxTickets, func(string) bool { return false })
	return found, known[:min(len(known), maxTickets)]
}

// keepOutput stores the output of one of the peer's sends, in place of any other's.
func (p *peerMemory) keepOutput(latest *send, output string) {
	for _, s := range p.Sends {
		s.Output = ""
	}
	latest.Output = output
}

// Remember keeps the program's verdicts in a file below a folder, so that they outlast this
// process. It fails if that file cannot be used, and the receiver then works without it.
func (r *Receiver) Remember(folder, service string) error {
	dir, _ := filepath.Abs(r.Dir) // Without a working folder, all receivers of the service share a file.
	path := fmt.Sprintf("%s/receive-%s-%.8x.json", folder, service, sha256.Sum256([]byte(dir)))
	stored := memory{Version: memoryVersion}
	raw, err := os.ReadFile(path)
	switch {
	case errors.Is(err, os.ErrNotExist):
		err = errors.Join(os.MkdirAll(folder, 0o700), unix.Access(folder, unix.W_OK))
	case err == nil && (json.Unmarshal(raw, &stored) != nil || !stored.isWhole()):
		err = errors.New("it is damaged, or from a newer release")
	}
	if err != nil {
		return fmt.Errorf("%q cannot be used (%w), so after a restart a retried send runs the program again; remove it, or set XDG_STATE_HOME", path, cause(err))
	}
	r.memory, r.memoryFile = stored, path
	return nil
}

func (m *memory) isWhole() bool {
	return m.Version == memoryVersion && !slices.ContainsFunc(m.Peers, func(p *peerMemory) bool { return p == nil || slices.Contains(p.Sends, nil) })
}

// remember makes a change, and has it on disk before it returns.
func (r *Receiver) remember(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if change(); r.memoryFile == "" {
		return
	}
	raw, _ := json.Marshal(r.memory) // Every value has an encoding.
	if err := durable.WriteFile(r.memoryFile, raw); err != nil {
		r.Notice(fmt.Sprintf("cannot write %q (%v), so after a restart a retried send runs the program again", r.memoryFile, cause(err)))
	}
}
