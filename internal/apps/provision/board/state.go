package board

import (
	"encoding/json"
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/base/durable"
)

// The files of a board, below its root.
const (
	Folder = "var/lib/nfcsec-provision"

	CodeFile  = Folder + "/setup-code"
	StateFile = Folder + "/state.json"
	// ResetFile asks the service for a reset at its next start, and stays until that is complete.
	ResetFile = Folder + "/reset"

	// Unit is the service.
	Unit = "nfcsec-provision.service"

	stateVersion = 1
)

// State is what a board remembers.
type State struct {
	Version int    `json:"version"`
	User    string `json:"user,omitempty"` // whose ssh keys are set; empty for the one with ID 1000
	Country string `json:"country,omitempty"`
	Owner   string `json:"owner,omitempty"` // the ID of the device that set it up
	// Settled says that the owner's first set-up is complete. Until then, each start removes all
	// other peers again.
	Settled bool `json:"settled,omitempty"`
}

// NewState returns that of a board which has no owner.
func NewState(user string) State { return State{Version: stateVersion, User: user} }

// Encode returns the content of StateFile.
func (s State) Encode() []byte {
	raw, _ := json.MarshalIndent(s, "", "  ") // Every value has an encoding.
	return append(raw, '\n')
}

// ParseState reads the content of StateFile.
func ParseState(raw []byte) (s State, _ error) {
	if json.Unmarshal(raw, &s) != nil || s.Version != stateVersion {
		return s, fmt.Errorf("/%s is damaged, or from a newer release; restore it, or prepare a clean image", StateFile)
	}
	return s, nil
}

func (b *board) current() State {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.state
}

// change counts only once it is on disk. Only the running job calls it.
func (b *board) change(edit func(*State)) error {
	next := b.current()
	if edit(&next); next == b.current() {
		return nil
	}
	if err := durable.WriteFile(b.machine.path(StateFile), next.Encode()); err != nil {
		return fmt.Errorf("the board cannot store its settings: %w; check its card", err)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.state = next
	return nil
}
