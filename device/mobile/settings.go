package mobile

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

const maxSettings = 256 << 10

// given are the settings as an app writes them.
type given struct {
	Label    *string       `json:"label"`
	Peer     *string       `json:"peer"`
	Country  string        `json:"country"`
	Network  string        `json:"network"`
	Password plan.Password `json:"password"`
	Hidden   bool          `json:"hidden"`
	Wired    bool          `json:"wired"`
	HostName string        `json:"host_name"`
	SSHKey   []string      `json:"ssh_key"`
	plan.Enterprise
	plan.Addressing
}

// A request is settings that have been checked.
type request struct {
	label    *setupcode.Label // nil for a board that knows this phone
	peer     string           // empty for any such board
	settings plan.Settings
}

func parseRequest(settings string) (r request, _ error) {
	g, err := decodeSettings(settings)
	if err != nil {
		return r, err
	}
	switch {
	case g.Label != nil && g.Peer != nil:
		return r, errors.New("both a setup label and a peer are given; the setup label alone says which board is meant")
	case g.Peer != nil && *g.Peer == "":
		return r, errors.New("the peer is empty; give a name or an ID, or leave the key out")
	case g.Peer != nil:
		r.peer = *g.Peer
	case g.Label != nil:
		label, err := setupcode.ParseLabel(*g.Label)
		if err != nil {
			return r, err
		}
		r.label = &label
	}
	r.settings, err = g.forBoard()
	return r, err
}

// decodeSettings quotes no value in its errors, since one is a password.
func decodeSettings(settings string) (g given, _ error) {
	if len(settings) > maxSettings {
		return g, fmt.Errorf("the settings are over %d KiB; give fewer ssh keys or certificates", maxSettings>>10)
	}
	if !json.Valid([]byte(settings)) {
		return g, errors.New("the settings are not JSON; give one object")
	}
	decoder := json.NewDecoder(strings.NewReader(settings))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&g)
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return g, fmt.Errorf("the setting %q has the wrong type; ssh_key, address, gateway and dns are arrays, hidden, wired and pap are booleans, and the rest are strings in one object", mismatch.Field)
	}
	if err != nil {
		return g, fmt.Errorf("the settings have an %s", strings.TrimPrefix(err.Error(), "json: "))
	}
	return g, nil
}

func (g given) forBoard() (s plan.Settings, err error) {
	s = plan.Settings{
		Country: strings.ToUpper(strings.TrimSpace(g.Country)), HostName: g.HostName,
		Network: []byte(g.Network), Password: g.Password, Hidden: g.Hidden, Wired: g.Wired,
		Enterprise: g.Enterprise, Addressing: g.Addressing,
	}
	if g.CA != "" {
		s.CA, err = plan.ParseCA([]byte(g.CA))
		if err != nil {
			return s, fmt.Errorf("ca: %w", err)
		}
	}
	if len(g.SSHKey) > 0 {
		s.Keys, err = plan.ParseKeys([]byte(strings.Join(g.SSHKey, "\n")))
		if err != nil {
			return s, fmt.Errorf("ssh_key: %w", err)
		}
	}
	return s, s.Check()
}
