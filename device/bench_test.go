//go:build linux

package device_test

import (
	"syscall"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/device"
	"github.com/nfcsecd/nfcsecd/internal/testrig/pcsctest"
)

// withEmptyReader returns the config of a device whose reader, on a real pcscd, has no card.
func withEmptyReader(b *testing.B) device.Config {
	server, err := pcsctest.New(b.TempDir(), pcsctest.Contactless)
	must(b, err)
	must(b, server.Start())
	b.Cleanup(server.Kill)
	b.Setenv("PCSCLITE_CSOCK_NAME", server.Socket)
	return device.Config{StateDir: b.TempDir(), Transports: []string{"pcsc"}}
}

// BenchmarkOpen measures up to the first answer of the client. A new device also stores its identity.
func BenchmarkOpen(b *testing.B) {
	config := withEmptyReader(b)
	for _, kind := range []string{"new", "known"} {
		b.Run(kind, func(b *testing.B) {
			for range b.N {
				if kind == "new" {
					config.StateDir = b.TempDir()
				}
				d, err := device.Open(config)
				must(b, err)
				_, err = d.Client().ID(b.Context())
				must(b, err)
				b.StopTimer()
				must(b, d.Close())
				b.StartTimer()
			}
		})
	}
}

// BenchmarkIdle reports the share of a processor that an open device uses while no card is near.
func BenchmarkIdle(b *testing.B) {
	d, err := device.Open(withEmptyReader(b))
	must(b, err)
	defer d.Close()
	used := func() time.Duration {
		var usage syscall.Rusage
		must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	before := used()
	for b.Loop() {
		time.Sleep(100 * time.Millisecond)
	}
	b.ReportMetric(100*(used()-before).Seconds()/b.Elapsed().Seconds(), "%cpu")
}
