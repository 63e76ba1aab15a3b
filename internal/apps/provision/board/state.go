package board

import (
	"encoding/json"
	"fmt"
	"os"

	"github.com/nfcsecd/nfcsecd/internal/api/prepared"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/durable"
)

// The files of a board, below its root.
const (
	Folder = prepared.Folder

	CodeFile  = Folder + "/setup-code"
	StateFile = Folder + "/state.json"
	// ResetFile asks the service for a reset at its next start, and stays until that is complete.
	ResetFile = Folder + "/reset"

	// DaemonFolder is where nfcsecd keeps its state, unless its config names another.
	DaemonFolder = "var/lib/nfcsec"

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
	// Settled says that the first set-up is complete. Until then, each start of a board that has an
	// owner removes all other peers again.
	Settled bool `json:"settled,omitempty"`
	// HasNetwork says that a network has been stored, perhaps by an installer before the first set-up.
	HasNetwork bool `json:"has_network,omitempty"`
	// KeyFile is where the ssh keys are, if sshd reads them from an unusual place.
	KeyFile string `json:"key_file,omitempty"`
	// Time is the laptop's at the latest set-up, in seconds since 1970, if a laptop has ever set the clock.
	Time int64 `json:"time,omitempty"`

	NoLabel   bool   `json:"no_label,omitempty"`   // the board has no setup label, and so never an owner
	LabelPins string `json:"label_pins,omitempty"` // the ID in the printed setup label, if that is known
	// Marked says that every pairing by the setup label has its mark. Only the service sets it,
	// since an image may have an older service than the prepare that writes its state.
	Marked bool `json:"marked,omitempty"`

	EarlierOwners int  `json:"earlier_owners,omitempty"`
	Unclean       bool `json:"unclean,omitempty"` // the last reset has left a login or a network
}

// afterReset keeps what prepare has stored, and counts the owner.
func (s State) afterReset(unclean bool) State {
	next := NewState(s.User)
	next.NoLabel = s.NoLabel
	next.LabelPins = s.LabelPins
	next.Marked = true // No pairing is left.
	next.Unclean = unclean
	if unclean {
		next.KeyFile = s.KeyFile // The file may be among what is left.
	}
	next.EarlierOwners = s.EarlierOwners
	if s.Owner != "" {
		next.EarlierOwners++
	}
	return next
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

// load reads the state and, if the board has a setup label, the setup code.
func (m Machine) load() (_ State, code string, _ error) {
	const unprepared = "this is no prepared board, or this is not root (%w); run nfcsec-provision prepare on its image"
	stored, err := os.ReadFile(m.path(StateFile))
	if err != nil {
		return State{}, "", fmt.Errorf(unprepared, err)
	}
	state, err := ParseState(stored)
	if err != nil || state.NoLabel {
		return state, "", err
	}
	content, err := os.ReadFile(m.path(CodeFile))
	if err != nil {
		return State{}, "", fmt.Errorf(unprepared, err)
	}
	return state, string(content), nil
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
		return fmt.Errorf("%w (%w)", plan.ErrCannotStore, err)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.state = next
	return nil
}
