package main

import (
	"context"
	"os"

	"github.com/nfcsecd/nfcsecd/internal/rig"
)

// withProduct measures a channel between two daemons.
func withProduct(ctx context.Context, measure func(pair) error) error {
	a := rig.NewDevice(os.TempDir(), "a", "--adapter", "nfc0", "--role", "initiator")
	b := rig.NewDevice(os.TempDir(), "b", "--adapter", "nfc1", "--role", "target")
	for _, d := range []*rig.Device{b, a} {
		if err := d.Start(ctx); err != nil {
			return err
		}
		defer func() { _ = d.Stop() }()
	}
	client, server, err := rig.Open(ctx, a.Client(), b.Client(), "bench")
	if err != nil {
		return err
	}
	defer client.Close()
	defer server.Close()
	return measure(pair{client, server})
}
