package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// gplText is on every Debian.
const gplText = "/usr/share/common-licenses/GPL-3"

// files measures nfcsec send. It needs no virtual machine.
func files(ctx context.Context, t *table) error {
	return onSim(ctx, []string{"--resume", "0"}, func(r *simRig) (err error) {
		for i := 0; i < *rounds && err == nil; i++ {
			err = errors.Join(r.costs(ctx, t), r.manyFiles(ctx, t))
		}
		return err
	})
}

// write makes files of random bytes, and returns their paths.
func (r *simRig) write(count, size int) (paths []string, err error) {
	for i := range count {
		paths = append(paths, r.path(fmt.Sprintf("file-%d-%03d.bin", size, i)))
		err = errors.Join(err, os.WriteFile(paths[i], testrig.Pattern(uint64(i), size), 0o600))
	}
	return paths, err
}

// send returns the bytes that crossed in both directions, and how long the command took.
func (r *simRig) send(ctx context.Context, into string, paths ...string) (bytes, took float64, err error) {
	receive := r.to.Command(ctx, "nfcsec", "-q", "receive", into)
	if err := errors.Join(os.MkdirAll(into, 0o700), receive.Start()); err != nil {
		return 0, 0, err
	}
	_, offerErr := r.to.Await(ctx, testrig.Offers("files"))
	_, linkErr := r.from.Await(ctx, testrig.Linked)
	before, start := r.crossed.Load(), time.Now()
	out, err := r.from.Command(ctx, "nfcsec", append([]string{"-q", "send"}, paths...)...).CombinedOutput()
	if took = milliseconds(start); err != nil {
		err = fmt.Errorf("%w: %s", err, out)
	}
	err = errors.Join(offerErr, linkErr, err, receive.Wait())
	return float64(r.crossed.Load() - before), took, err
}

func (r *simRig) costs(ctx context.Context, t *table) error {
	const size = 100_000
	r.field.SetSpeed(0, 0)
	random, err := r.write(1, size)
	gpl, statErr := os.Stat(gplText)
	if err := errors.Join(err, statErr); err != nil {
		return err
	}
	into := r.path("in")
	measure := func(name, path string, size int64) error {
		cost, _, err := r.send(ctx, into, path)
		t.add(row{name: name + ": its size, and what crosses (bytes)"}, baseline, float64(size))
		t.add(row{name: name + ": its size, and what crosses (bytes)"}, product, cost)
		return errors.Join(err, os.RemoveAll(into))
	}
	if err := errors.Join(measure("The text of the GPL", gplText, gpl.Size()), measure("Random data", random[0], size)); err != nil {
		return err
	}
	r.breakAt.Store(r.crossed.Load() + size*3/4)
	if _, _, err := r.send(ctx, into, random...); err == nil {
		return errors.New("the send did not break")
	}
	return measure("Random data, again after a break at 75%", random[0], size)
}

func (r *simRig) manyFiles(ctx context.Context, t *table) error {
	r.field.SetSpeed(time.Second/10_000, 20*time.Millisecond)
	for c, shape := range map[column]struct{ count, size int }{baseline: {1, 20_000}, product: {100, 200}} {
		paths, err := r.write(shape.count, shape.size)
		if err != nil {
			return err
		}
		_, took, err := r.send(ctx, r.path("in"), paths...)
		if err := errors.Join(err, os.RemoveAll(r.path("in"))); err != nil {
			return err
		}
		t.add(row{name: "One file of 20 kB, and 100 of 200 bytes (ms)"}, c, took)
	}
	return nil
}
