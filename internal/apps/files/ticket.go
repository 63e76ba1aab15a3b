package files

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/filelock"
)

const (
	ticketLen = 13 // characters of Base32

	// maxTickets is how many earlier tickets a header names, and how many a receiver keeps for one send.
	maxTickets   = 32
	maxTicketAge = 7 * 24 * time.Hour
)

// A Ticket lets a receiver tell a retry from a new send of the same files. Each run of the command
// has its own, which stays on disk until its verdict is known. A run that finds earlier ones for
// the same files names them, and a receiver that has started its program for one of those gives
// that verdict, and does not start it again.
//
// A ticket's file has a line for each file of the batch, and then the peer's ID once that is known.
// It is locked while its command runs.
type Ticket struct {
	id      string
	earlier []string
	hashes  map[string]string // of each file's content, by a hash of the service and its path
	prefix  string            // of the paths of all tickets for these files
	peer    string            // empty until ShownTo
	file    *os.File          // nil if it could not be stored
	problem error             // why not
}

// TakeTicket gives the batch a ticket, which is stored below a folder if that can be done.
func (b *Batch) TakeTicket(folder, service string) *Ticket {
	digest := sha256.New()
	fmt.Fprintf(digest, "%q", service)
	hashes := map[string]string{}
	for _, e := range b.entries {
		fmt.Fprintf(digest, "%q%x", e.path, e.hash)
		if !e.folder {
			place := sha256.Sum256([]byte(service + "/" + e.path))
			hashes[fmt.Sprintf("%.8x", place)] = fmt.Sprintf("%.8x", e.hash)
		}
	}
	folder = filepath.Join(folder, "sends")
	t := &Ticket{id: rand.Text()[:ticketLen], hashes: hashes, prefix: fmt.Sprintf("%s/%.16x-", folder, digest.Sum(nil))}
	t.findEarlier(folder)
	err := os.MkdirAll(folder, 0o700)
	if err == nil {
		t.file, err = os.OpenFile(t.prefix+t.id, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	}
	if err == nil {
		_ = filelock.Lock(t.file) // Without locks, two equal commands at once count as one.
		t.writeHashes()
	} else {
		t.problem = fmt.Errorf("%q cannot be written (%w)", folder, cause(err))
	}
	b.ticket = t
	return t
}

func (t *Ticket) writeHashes() {
	var lines bytes.Buffer
	for place, hash := range t.hashes {
		fmt.Fprintln(&lines, place, hash)
	}
	_, _ = lines.WriteTo(t.file) // The lines only let a later send clear this ticket.
}

// readTicket returns what a ticket's file holds. One from an older nfcsec has no hashes.
func readTicket(path string) (hashes map[string]string, peer string) {
	content, _ := os.ReadFile(path) // A ticket that has gone names no peer.
	lines := strings.Split(string(content), "\n")
	hashes = map[string]string{}
	for _, line := range lines[:len(lines)-1] {
		place, hash, _ := strings.Cut(line, " ")
		hashes[place] = hash
	}
	return hashes, lines[len(lines)-1]
}

// findEarlier also removes every ticket that is too old.
func (t *Ticket) findEarlier(folder string) {
	entries, _ := os.ReadDir(folder) // There may be no folder yet.
	taken := map[string]time.Time{}
	for _, entry := range entries {
		path := folder + "/" + entry.Name()
		id, same := strings.CutPrefix(path, t.prefix)
		switch info, err := entry.Info(); {
		case err != nil || isLocked(path):
		case time.Since(info.ModTime()) > maxTicketAge:
			os.Remove(path)
		case same && len(id) == ticketLen:
			taken[id] = info.ModTime()
		}
	}
	newestFirst := slices.SortedFunc(maps.Keys(taken), func(a, b string) int { return taken[b].Compare(taken[a]) })
	t.earlier = newestFirst[:min(len(newestFirst), maxTickets)]
}

func isLocked(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	return errors.Is(filelock.TryShare(f), filelock.ErrHeld)
}

// ShownTo notes which peer has got the ticket.
func (t *Ticket) ShownTo(peer string) {
	t.peer = peer
	if t.file != nil {
		_, _ = t.file.WriteString(peer) // The ID only lets a later run clear this ticket sooner.
	}
}

// replaceEarlier removes the tickets that this one stands for, now that its receiver has answered.
func (t *Ticket) replaceEarlier(known []string) {
	for _, id := range t.earlier {
		_, peer := readTicket(t.prefix + id)
		if slices.Contains(known, id) || t.isFor(peer) {
			os.Remove(t.prefix + id)
		}
	}
}

func (t *Ticket) isFor(peer string) bool { return peer != "" && peer == t.peer }

// removeOverwritten removes the tickets of sends that gave the same peer other content at one of
// this batch's paths. To send that content again is then a rollback, and no retry.
func (t *Ticket) removeOverwritten() {
	folder := filepath.Dir(t.prefix)
	entries, _ := os.ReadDir(folder) // There may be no folder.
	for _, entry := range entries {
		path := filepath.Join(folder, entry.Name())
		hashes, peer := readTicket(path)
		if t.isFor(peer) && t.overwrites(hashes) && !isLocked(path) {
			os.Remove(path)
		}
	}
}

func (t *Ticket) overwrites(hashes map[string]string) bool {
	for place, hash := range hashes {
		if own, shared := t.hashes[place]; shared && own != hash {
			return true
		}
	}
	return false
}

// Discard removes a ticket whose verdict is known, or that no program can have been started for.
func (t *Ticket) Discard() {
	if os.Remove(t.prefix+t.id) != nil { // Windows removes no file that is open.
		t.Close()
		os.Remove(t.prefix + t.id)
	}
}

// Close ends the run that the ticket belongs to.
func (t *Ticket) Close() {
	if t.file != nil {
		t.file.Close()
	}
}
