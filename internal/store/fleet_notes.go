package store

import (
	"bytes"
	"errors"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const notesName = "fleet-notes.json"

// notesFile has what fleet.json has no place for. It is a file of its own, so that older releases
// can still read fleet.json.
type notesFile struct {
	header
	Fleets []notesEntry `json:"fleets"`
}

type notesEntry struct {
	Key []byte `json:"fleet_key"`

	// Revocations is the digest of those in fleet.json when the notes were written. An older
	// release may have added some since, and so may a write that was cut short.
	Revocations      []byte    `json:"revocations"`
	NewestRevocation []byte    `json:"newest_revocation,omitempty"`
	GoodTime         time.Time `json:"good_time,omitzero"`
	UpToDate         []string  `json:"up_to_date,omitempty"`
	Carried          [][]byte  `json:"carried,omitempty"`

	carried []*cert.Certificate
	newest  *cert.Revocation
}

func (file *notesFile) check() error {
	if file.Fleets == nil {
		return errors.New("the list is missing")
	}
	for i := range file.Fleets {
		if err := file.Fleets[i].parse(); err != nil {
			return err
		}
	}
	return nil
}

func (e *notesEntry) parse() (err error) {
	if len(e.Carried) > trust.MaxCarried {
		return errors.New("it has too many certificates")
	}
	e.carried, err = parseCertificates(e.Carried, cert.FleetKey(e.Key))
	if err != nil || e.NewestRevocation == nil {
		return err
	}
	newest, err := cert.ParseStoredRevocation(e.NewestRevocation)
	if err != nil {
		return errBadRevocation
	}
	e.newest = &newest
	return nil
}

// addTo completes a fleet that was read from fleet.json.
func (file *notesFile) addTo(f *trust.StoredFleet) {
	isCurrent := false
	for _, e := range file.Fleets {
		if cert.FleetKey(e.Key) != f.Key {
			continue
		}
		f.Carried = e.carried
		f.Evidence.Revocation = e.newest
		f.Evidence.GoodTime = e.GoodTime
		isCurrent = bytes.Equal(e.Revocations, f.Revocations.Digest())
		if isCurrent {
			f.UpToDate = e.UpToDate
		}
	}
	if isCurrent {
		return
	}
	for _, r := range f.Revocations.List() {
		if f.Evidence.Revocation == nil || r.Signed.After(f.Evidence.Revocation.Signed) {
			f.Evidence.Revocation = &r
		}
	}
}

func notesOf(f trust.StoredFleet) notesEntry {
	e := notesEntry{Key: []byte(f.Key), Revocations: f.Revocations.Digest(), GoodTime: f.Evidence.GoodTime, UpToDate: f.UpToDate, Carried: rawOf(f.Carried)}
	if f.Evidence.Revocation != nil {
		e.NewestRevocation = f.Evidence.Revocation.Raw
	}
	return e
}
