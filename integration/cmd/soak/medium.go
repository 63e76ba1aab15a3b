package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

const nfcsim = "nfcsim"

// A medium is two adapters that touch: nfcsim's, or two emulated controllers.
type medium struct {
	kind    emu.Kind
	air     emu.Air
	readers [2]*emu.Reader
}

// plug returns the name of the adapter on a side.
func (m *medium) plug(ctx context.Context, side int) (name string, err error) {
	if m.kind == nfcsim {
		return fmt.Sprint("nfc", side), nil
	}
	if m.readers[side], err = m.air.Plug(ctx, side, m.kind); err != nil {
		return "", err
	}
	return m.readers[side].Name, nil
}

// cut ends the link, and lets the next come. Emulated controllers stay apart
// until the witness has noticed, and for the given time more.
func (m *medium) cut(ctx context.Context, side int, witness *testrig.Device, apart time.Duration) error {
	if m.kind == nfcsim {
		return os.WriteFile(fmt.Sprintf("/sys/kernel/debug/nfcsim/nfc%d/dropframe", side), []byte("1"), 0)
	}
	m.air.Part(true)
	defer m.air.Part(false)
	_, err := witness.Await(ctx, testrig.Unlinked)
	time.Sleep(apart)
	return err
}

// freshPlugs has two running daemons make first contact on new adapters, n times.
func (s *soak) freshPlugs(ctx context.Context, n int) error {
	for i := range n {
		if err := s.freshPlug(ctx, uint64(i)); err != nil {
			return fmt.Errorf("fresh plug %d: %w", i+1, err)
		}
	}
	if n > 0 {
		fmt.Printf("%d fresh plugs of both adapters carried data.\n", n)
	}
	return nil
}

func (s *soak) freshPlug(ctx context.Context, seed uint64) error {
	ctx, cancel := context.WithTimeout(ctx, stuckAfter)
	defer cancel()
	for side, old := range s.medium.readers {
		if err := old.Unplug(ctx); err != nil {
			return err
		}
		// The index is free again only once the daemon has closed its sockets.
		if _, err := s.devices[side].Await(ctx, testrig.AdapterAbsent); err != nil {
			return err
		}
		if name, err := s.medium.plug(ctx, side); err != nil || name != old.Name {
			return errors.Join(fmt.Errorf("%s came back as %q", old.Name, name), err)
		}
	}
	return stream(ctx, s.devices[0], s.devices[1], seed, 1000)
}
