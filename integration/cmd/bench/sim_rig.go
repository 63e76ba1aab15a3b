package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// A simRig is two daemons on the sim transport, with a field that counts every PDU's bytes.
type simRig struct {
	dir      string
	field    *testrig.Field
	from, to *testrig.Device // the initiator and the target

	crossed, breakAt atomic.Int64
	firstPDU         atomic.Pointer[time.Time] // since this was last nil
}

// onSim calls measure with two daemons that have these flags.
func onSim(ctx context.Context, flags []string, measure func(*simRig) error) (err error) {
	r := new(simRig)
	if r.dir, err = os.MkdirTemp("", "nfcsec"); err != nil {
		return err
	}
	defer os.RemoveAll(r.dir)
	if r.field, err = testrig.NewField(r.path("air"), r.path("target")); err != nil {
		return err
	}
	defer r.field.Close()
	r.field.SetFilter(func(pdu []byte, _ bool) ([][]byte, bool) {
		r.firstPDU.CompareAndSwap(nil, new(time.Now()))
		crossed, at := r.crossed.Add(int64(len(pdu))), r.breakAt.Load()
		return [][]byte{pdu}, at == 0 || crossed < at || !r.breakAt.CompareAndSwap(at, 0)
	})
	r.to = testrig.NewDevice(r.dir, "b", slices.Concat([]string{"--role", "target", "--transport", "sim:" + r.path("target")}, flags)...)
	r.from = testrig.NewDevice(r.dir, "a", slices.Concat([]string{"--role", "initiator", "--transport", "sim:" + r.path("air")}, flags)...)
	for _, d := range []*testrig.Device{r.to, r.from} {
		if err := d.Start(ctx); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, d.Stop()) }()
	}
	return measure(r)
}

func (r *simRig) path(name string) string { return filepath.Join(r.dir, name) }
