package store

import (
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

var errBadCertificate = errors.New("it has a bad certificate")

// fleetFile is what the device has heard.
type fleetFile struct {
	header
	Fleets []fleetEntry `json:"fleets"`

	parsed []*trust.Fleet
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

func (e fleetEntry) parse() (*trust.Fleet, error) {
	var members []*cert.Certificate
	for _, raw := range e.Members {
		c, err := cert.Parse(raw)
		if err != nil {
			return nil, errBadCertificate
		}
		members = append(members, c)
	}
	newest, err := cert.Parse(e.Newest)
	if err != nil && e.Newest != nil {
		return nil, errBadCertificate
	}
	var list []cert.Revocation
	for _, raw := range e.Revocations {
		r, err := cert.ParseStoredRevocation(raw)
		if err != nil {
			return nil, errors.New("it has a bad revocation")
		}
		list = append(list, r)
	}
	revocations, _, err := cert.Revocations{}.With(list)
	if err != nil {
		return nil, err
	}
	f, err := trust.RestoreFleet(cert.FleetKey(e.Key), members, newest, revocations)
	if err != nil {
		return nil, errBadCertificate
	}
	return f, nil
}

// fleets reads what has been heard. The device belongs to no fleet until reloadOwn.
func (d *Dir) fleets(ownID func() string) (*Fleets, error) {
	var file fleetFile
	if err := d.read(fleetName, &file, "tap another device of the fleet, to learn the revocations again"); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	fs := &Fleets{Clock: time.Now, dir: d, ownID: ownID}
	fs.list.Store(&file.parsed)
	return fs, nil
}

// Save stores what has been heard.
func (fs *Fleets) Save() error {
	fs.saving.Lock()
	defer fs.saving.Unlock()
	file := fleetFile{header: header{formatVersion}, Fleets: []fleetEntry{}}
	for _, f := range *fs.list.Load() {
		entry := fleetEntry{Key: []byte(f.Key), Members: [][]byte{}, Revocations: [][]byte{}}
		if f.Newest() != nil {
			entry.Newest = f.Newest().Raw()
		}
		for _, c := range f.Members() {
			entry.Members = append(entry.Members, c.Raw())
		}
		for _, r := range f.Revocations().List() {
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
	fs.list.Store(new([]*trust.Fleet))
	return fs.dir.replace(fleetName, nil)
}
