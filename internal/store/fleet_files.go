package store

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const (
	// CertificateName is the file with this device's certificates, which an image may bring.
	CertificateName = "fleet.cert"

	fleetName = "fleet.json"
)

var (
	errBadCertificate = errors.New("it has a bad certificate")
	errBadRevocation  = errors.New("it has a bad revocation")
)

// fleetFile is what the device has heard.
type fleetFile struct {
	header
	Fleets []fleetEntry `json:"fleets"`

	parsed []trust.StoredFleet
}

type fleetEntry struct {
	Key         []byte   `json:"owner"`
	Members     [][]byte `json:"members"`
	Revocations [][]byte `json:"revocations"`
	Newest      []byte   `json:"newest,omitempty"`
}

func (file *fleetFile) check() error {
	if file.Fleets == nil {
		return errors.New("the list is missing")
	}
	for _, entry := range file.Fleets {
		f, err := entry.parse()
		if err != nil {
			return err
		}
		file.parsed = append(file.parsed, f)
	}
	return nil
}

func (e fleetEntry) parse() (f trust.StoredFleet, err error) {
	f.Key = cert.FleetKey(e.Key)
	f.Members, err = parseCertificates(e.Members, f.Key)
	if err != nil {
		return f, err
	}
	if e.Newest != nil {
		newest, err := parseCertificates([][]byte{e.Newest}, f.Key)
		if err != nil {
			return f, err
		}
		f.Evidence.Certificate = newest[0]
	}
	var list []cert.Revocation
	for _, raw := range e.Revocations {
		r, err := cert.ParseStoredRevocation(raw)
		if err != nil {
			return f, errBadRevocation
		}
		list = append(list, r)
	}
	f.Revocations, _, err = f.Revocations.With(list)
	return f, err
}

// parseCertificates checks that key has signed each one.
func parseCertificates(raws [][]byte, key cert.FleetKey) ([]*cert.Certificate, error) {
	var list []*cert.Certificate
	for _, raw := range raws {
		c, err := cert.Parse(raw)
		if err != nil || c.FleetKey() != key {
			return nil, errBadCertificate
		}
		list = append(list, c)
	}
	return list, nil
}

func rawOf(certificates []*cert.Certificate) [][]byte {
	raws := [][]byte{}
	for _, c := range certificates {
		raws = append(raws, c.Raw())
	}
	return raws
}

func entryOf(f trust.StoredFleet) fleetEntry {
	entry := fleetEntry{Key: []byte(f.Key), Members: rawOf(f.Members), Revocations: [][]byte{}}
	if f.Evidence.Certificate != nil {
		entry.Newest = f.Evidence.Certificate.Raw()
	}
	for _, r := range f.Revocations.List() {
		entry.Revocations = append(entry.Revocations, r.Raw)
	}
	return entry
}

// fleets reads what has been heard. The device belongs to no fleet until reloadOwn.
func (d *Dir) fleets(ownID func() string) (*Fleets, error) {
	var file fleetFile
	err := d.read(fleetName, &file, "tap another device of the fleet, to learn the revocations again")
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	var notes notesFile
	err = d.read(notesName, &notes, "give this device the certificates that it is to carry again")
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	var list []*trust.Fleet
	for _, stored := range file.parsed {
		notes.addTo(&stored)
		f, err := stored.Restore()
		if err != nil {
			return nil, err
		}
		list = append(list, f)
	}
	fs := &Fleets{Clock: time.Now, Synchronised: func() bool { return false }, dir: d, ownID: ownID}
	fs.list.Store(&list)
	fs.saved.Store(&list)
	return fs, nil
}

// Unsaved reports whether Save has anything to do.
func (fs *Fleets) Unsaved() bool { return fs.list.Load() != fs.saved.Load() }

// SavedRevocations returns those of a fleet that would outlast a restart, and whether the last Save failed.
func (fs *Fleets) SavedRevocations(key cert.FleetKey) (_ cert.Revocations, failed bool) {
	failed = fs.problem.Load() != nil
	for _, f := range *fs.saved.Load() {
		if f.Key == key {
			return f.Revocations(), failed
		}
	}
	return cert.Revocations{}, failed
}

// Save stores what has been heard. A failure is one of the Problems, until a Save succeeds.
func (fs *Fleets) Save() error {
	fs.saving.Lock()
	defer fs.saving.Unlock()
	if !fs.Unsaved() {
		return nil
	}
	list := fs.list.Load()
	file := &fleetFile{header: header{formatVersion}, Fleets: []fleetEntry{}}
	notes := &notesFile{header{formatVersion}, []notesEntry{}}
	for _, f := range *list {
		stored := f.Stored()
		file.Fleets = append(file.Fleets, entryOf(stored))
		notes.Fleets = append(notes.Fleets, notesOf(stored))
	}
	err := fs.writeIfNew(fleetName, file)
	if err == nil {
		err = fs.writeIfNew(notesName, notes)
	}
	if err != nil && !errors.Is(err, os.ErrClosed) { // A closed directory takes no more tries.
		fs.problem.Store(new("a restart would lose revocations or certificates that this device has heard of, so it keeps trying to store them: " + err.Error()))
		return err
	}
	fs.saved.Store(list)
	fs.problem.Store(nil)
	return err
}

// writeIfNew spares the disk a write that would change nothing.
func (fs *Fleets) writeIfNew(name string, doc document) error {
	return fs.dir.encode(name, doc, func(raw []byte) error {
		if fs.dir.known[name] == sha256.Sum256(raw) {
			return nil
		}
		return fs.dir.replaceLocked(name, raw)
	})
}

// reloadOwn reads the device's certificates.
func (fs *Fleets) reloadOwn() error {
	fs.joining.Lock()
	defer fs.joining.Unlock()
	var own []*cert.Certificate
	err := fs.dir.take(CertificateName, func(raw []byte, _ error) (err error) {
		if own, err = cert.ParseText(raw); err != nil {
			return err
		}
		return fs.checkOwn(own)
	})
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("%q is not used: %w", filepath.Join(fs.dir.path, CertificateName), err)
	}
	fs.setOwn(own)
	return nil
}

func (fs *Fleets) storeOwn(own []*cert.Certificate) error {
	var lines []byte
	for _, c := range own {
		lines = fmt.Appendln(lines, c)
	}
	err := fs.dir.replace(CertificateName, lines)
	if err == nil {
		fs.setOwn(own)
	}
	return err
}

func (fs *Fleets) clear() error {
	if err := fs.Leave(); err != nil {
		return err
	}
	fs.saving.Lock()
	defer fs.saving.Unlock()
	none := new([]*trust.Fleet)
	fs.list.Store(none)
	fs.saved.Store(none)
	fs.problem.Store(nil)
	return errors.Join(fs.dir.replace(fleetName, nil), fs.dir.replace(notesName, nil))
}
