package store

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"os"
)

const identityName = "identity.json"

// identityFile holds the ID as well as the key, so that damage to either shows.
type identityFile struct {
	header
	ID         string `json:"id"`
	PrivateKey string `json:"private_key"`

	key *ecdh.PrivateKey
}

func (f *identityFile) check() error {
	raw, err := hex.DecodeString(f.PrivateKey)
	defer clear(raw)
	if err == nil {
		f.key, err = ecdh.X25519().NewPrivateKey(raw)
	}
	if err != nil || ID(f.key) != f.ID {
		return errors.New("the key does not match the ID")
	}
	return nil
}

// ID returns the name by which peers know the holder of key.
func ID(key *ecdh.PrivateKey) string { return hex.EncodeToString(key.PublicKey().Bytes()) }

// Identity returns the device's long-term key, and makes one on first use.
func (d *Dir) Identity() (*ecdh.PrivateKey, error) {
	var f identityFile
	err := d.read(identityName, &f, "get a new ID, which every peer must pair with again")
	if err == nil {
		return f.key, nil
	}
	if !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	return d.newIdentity()
}

func (d *Dir) newIdentity() (*ecdh.PrivateKey, error) {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	raw, err := marshal(&identityFile{header: header{formatVersion}, ID: ID(key), PrivateKey: hex.EncodeToString(key.Bytes())})
	if err != nil {
		return nil, err
	}
	defer clear(raw)
	return key, d.replace(identityName, raw)
}
