package store

import (
	"errors"
	"maps"
	"os"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/trust"
)

const selfNamedName = "self-named.json"

// selfNamedFile says which labels in peers.json devices gave themselves. It is a file of its own,
// so that older releases can still read peers.json.
type selfNamedFile struct {
	header
	Labels map[string]string `json:"labels"` // by ID; an entry counts only while the device has that label
}

func (f *selfNamedFile) check() error {
	if f.Labels == nil {
		return errors.New("the list is missing")
	}
	return nil
}

// readSelfNamed sets SelfNamed in a list that was read from peers.json.
func (p *Peers) readSelfNamed(list []trust.Pairing) error {
	var f selfNamedFile
	err := p.dir.read(selfNamedName, &f, "check that no paired peer has the name of a member of a fleet")
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	for i, pairing := range list {
		list[i].SelfNamed = pairing.Label != "" && f.Labels[pairing.ID] == pairing.Label
	}
	p.selfNamed = f.Labels
	return nil
}

// writeSelfNamed comes before a list is written to peers.json. That write may fail, so the
// entries of the present list stay too.
func (p *Peers) writeSelfNamed(next []trust.Pairing) error {
	labels := map[string]string{}
	for _, pairing := range slices.Concat(p.List(), next) {
		if pairing.SelfNamed {
			labels[pairing.ID] = pairing.Label
		} else if labels[pairing.ID] == pairing.Label { // The user has chosen the same label.
			delete(labels, pairing.ID)
		}
	}
	if maps.Equal(labels, p.selfNamed) {
		return nil
	}
	if err := p.dir.write(selfNamedName, &selfNamedFile{header{formatVersion}, labels}); err != nil {
		return err
	}
	p.selfNamed = labels
	return nil
}
