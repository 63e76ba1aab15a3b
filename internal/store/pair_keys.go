package store

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

const (
	pairKeysName = "pair-keys.json"
	// maxPairKeys keys of trusted peers are stored. Those of others stay in memory, so that no
	// stranger can wear the disk out. The oldest of a kind gives way.
	maxPairKeys, maxStrangersKeys = 4096, 64
	// A key is renewed at this age or, since a board may have no clock, after so many taps in one run.
	maxKeyAge  = 30 * 24 * time.Hour
	maxKeyUses = 1000
)

type pairKey struct {
	Peer string    `json:"peer"`
	Key  []byte    `json:"key"`
	Made time.Time `json:"made"`

	trusted bool
	uses    int
}

type pairKeysFile struct {
	header
	Keys []pairKey `json:"keys"`
}

func (f *pairKeysFile) check() error {
	if slices.ContainsFunc(f.Keys, func(k pairKey) bool { return !names.IsID(k.Peer) || len(k.Key) != len(hybrid.Key{}) }) {
		return errors.New("it has a bad key")
	}
	return nil
}

// PairKeys is a cache: a key that is lost costs one exchange. So a change counts at once, even on a
// disk that cannot be written, and Save stores it.
type PairKeys struct {
	dir    *Dir
	saving sync.Mutex // held while the file is read or written

	mu      sync.Mutex
	keys    []pairKey // oldest first
	unsaved bool
}

func (p *PairKeys) reload() error {
	p.saving.Lock()
	defer p.saving.Unlock()
	var f pairKeysFile
	if err := p.dir.read(pairKeysName, &f, "let each peer exchange a new key at its next tap"); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	for i := range f.Keys {
		f.Keys[i].trusted = true
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.keys, p.unsaved = f.Keys, false
	p.trim()
	return nil
}

// Use returns the key for a tap with a peer, or nil if there is none or it is due for renewal.
func (p *PairKeys) Use(id string) *hybrid.Key {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.keys, func(k pairKey) bool { return k.Peer == id })
	if i < 0 || time.Since(p.keys[i].Made).Abs() >= maxKeyAge || p.keys[i].uses >= maxKeyUses {
		return nil
	}
	p.keys[i].uses++
	return new(hybrid.Key(p.keys[i].Key))
}

// Put replaces a peer's key.
func (p *PairKeys) Put(id string, key hybrid.Key, trusted bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.remove(func(k pairKey) bool { return k.Peer == id })
	p.keys = append(p.keys, pairKey{Peer: id, Key: key[:], Made: time.Now().UTC().Truncate(time.Second), trusted: trusted})
	p.unsaved = p.unsaved || trusted
	p.trim()
}

func (p *PairKeys) remove(matches func(pairKey) bool) {
	p.keys = slices.DeleteFunc(p.keys, func(k pairKey) bool {
		if !matches(k) {
			return false
		}
		clear(k.Key)
		p.unsaved = p.unsaved || k.trusted
		return true
	})
}

// trim drops the oldest keys of each kind that is over its limit.
func (p *PairKeys) trim() {
	p.keepNewest(maxPairKeys, func(k pairKey) bool { return k.trusted })
	p.keepNewest(maxStrangersKeys, func(k pairKey) bool { return !k.trusted })
}

func (p *PairKeys) keepNewest(limit int, isOfKind func(pairKey) bool) {
	surplus := -limit
	for _, k := range p.keys {
		if isOfKind(k) {
			surplus++
		}
	}
	p.remove(func(k pairKey) bool {
		if surplus <= 0 || !isOfKind(k) {
			return false
		}
		surplus--
		return true
	})
}

// Save drops the keys of peers that are no longer trusted, and stores those of the ones that are. It
// writes only if that changes the file.
func (p *PairKeys) Save(trusts func(id string) bool) error {
	p.saving.Lock()
	defer p.saving.Unlock()
	f := p.follow(trusts)
	if f == nil {
		return nil
	}
	err := p.dir.write(pairKeysName, f)
	for _, k := range f.Keys {
		clear(k.Key)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.unsaved = p.unsaved || err != nil
	if errors.Is(err, os.ErrClosed) { // The daemon is stopping.
		return nil
	}
	return err
}

// follow returns the file as it is to be, or nil if it is that already.
func (p *PairKeys) follow(trusts func(id string) bool) *pairKeysFile {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.remove(func(k pairKey) bool { return k.trusted && !trusts(k.Peer) })
	for i, k := range p.keys {
		if !k.trusted && trusts(k.Peer) {
			p.keys[i].trusted, p.unsaved = true, true
		}
	}
	p.trim()
	if !p.unsaved {
		return nil
	}
	f := &pairKeysFile{header{formatVersion}, []pairKey{}}
	for _, k := range p.keys {
		if k.trusted {
			f.Keys = append(f.Keys, pairKey{Peer: k.Peer, Key: bytes.Clone(k.Key), Made: k.Made})
		}
	}
	p.unsaved = false
	return f
}

func (p *PairKeys) clear() error {
	p.saving.Lock()
	defer p.saving.Unlock()
	p.mu.Lock()
	p.remove(func(pairKey) bool { return true })
	p.unsaved = false
	p.mu.Unlock()
	return p.dir.replace(pairKeysName, nil)
}
