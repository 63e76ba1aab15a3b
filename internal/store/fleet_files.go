package store

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const (
	// CertificateName is the file with this device's certificates, which an image may bring.
	CertificateName = "fleet.cert"

	fleetName = "fleet.json"
)

// fleetFile is what the device has heard. Its signatures were checked before they were stored.
type fleetFile struct {
	header
	Fleets []fleetEntry `json:"fleets"`

	parsed []*Fleet
}

type fleetEntry struct {
	Owner       []byte   `json:"owner"`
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

func (e fleetEntry) parse() (f *Fleet, err error) {
	f = &Fleet{Owner: cert.Owner(e.Owner), Members: map[string]*cert.Certificate{}}
	for _, raw := range e.Members {
		c, err := parseStored(raw, f.Owner)
		if err != nil {
			return nil, err
		}
		f.Members[c.ID] = c
	}
	if e.Newest != nil {
		if f.newest, err = parseStored(e.Newest, f.Owner); err != nil {
			return nil, err
		}
	}
	revocations := make([]cert.Revocation, len(e.Revocations))
	for i, raw := range e.Revocations {
		if revocations[i], err = cert.ParseCheckedRevocation(raw); err != nil {
			return nil, errors.New("it has a bad revocation")
		}
	}
	f.Revocations, _, err = f.Revocations.With(revocations)
	return f, err
}

func parseStored(raw []byte, owner cert.Owner) (*cert.Certificate, error) {
	c, err := cert.ParseChecked(raw)
	if err != nil || c.Owner != owner {
		return nil, errors.New("it has a bad certificate")
	}
	return c, nil
}

// fleets reads what has been heard. The device belongs to no fleet until reloadOwn.
func (d *Dir) fleets(ownID func() string) (*Fleets, error) {
	var file fleetFile
	if err := d.read(fleetName, &file, "tap another device of the fleet, to learn the revocations again"); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	fs := &Fleets{Clock: time.Now, dir: d, ownID: ownID}
	for _, f := range file.parsed {
		f.clock = func() time.Time { return fs.Clock() }
	}
	fs.list.Store(&file.parsed)
	return fs, nil
}

// Save stores what has been heard.
func (fs *Fleets) Save() error {
	fs.saving.Lock()
	defer fs.saving.Unlock()
	file := fleetFile{header: header{formatVersion}, Fleets: []fleetEntry{}}
	for _, f := range *fs.list.Load() {
		entry := fleetEntry{Owner: []byte(f.Owner), Members: [][]byte{}, Revocations: [][]byte{}}
		if f.newest != nil {
			entry.Newest = f.newest.Raw
		}
		for _, c := range slices.SortedFunc(maps.Values(f.Members), bySigning) {
			entry.Members = append(entry.Members, c.Raw)
		}
		for _, r := range f.Revocations.List() {
			entry.Revocations = append(entry.Revocations, r.Raw)
		}
		file.Fleets = append(file.Fleets, entry)
	}
	return fs.dir.write(fleetName, &file)
}

// reloadOwn reads the device's certificates.
func (fs *Fleets) reloadOwn() error {
	fs.joining.Lock()
	defer fs.joining.Unlock()
	var own []*cert.Certificate
	err := fs.dir.take(CertificateName, func(raw []byte, _ os.FileMode) (err error) {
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
	fs.list.Store(new([]*Fleet))
	return fs.dir.replace(fleetName, nil)
}
