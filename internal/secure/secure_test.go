package secure

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

// chatter is a Protocol that always has a packet to send.
type chatter struct{}

func (chatter) Greet(SCH) []byte                     { return nil }
func (c chatter) Start(SCH, bool) (Protocol, error)  { return c, nil }
func (chatter) Interrupted(Name)                     {}
func (chatter) Receive(time.Time, []byte) error      { return nil }
func (chatter) Next(time.Time, bool) ([]byte, error) { return []byte("more"), nil }
func (chatter) Deadline() time.Time                  { return time.Time{} }
func (chatter) Wake() <-chan struct{}                { return nil }
func (chatter) ExpectsReply() bool                   { return false }
func (chatter) Full() bool                           { return false }
func (chatter) Close(error)                          {}

func run(ctx context.Context, l link.Link) error {
	return Run(ctx, l, Config{Suites: []nfcsec.Suite{sec01.New()}, Open: func() Opening { return chatter{} }, Failed: func(error) {}})
}

func newAir() *linktest.Air {
	return &linktest.Air{Info: link.Info{FramePDU: 249, MaxPDU: 249}, PerByte: 100 * time.Microsecond}
}

func TestLockStepAlternates(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		air, count := newAir(), 0
		air.Filter = func(pdu []byte, fromInitiator bool) [][]byte {
			if pdu[0] != nfcsec.SEP(nfcsec.SCH, nfcsec.TypeEnc) {
				return [][]byte{pdu}
			}
			if count++; fromInitiator != (count%2 == 1) {
				t.Errorf("ENC %d was sealed out of turn", count)
			}
			return [][]byte{pdu}
		}
		a, b := air.Ends()
		go func() { _ = run(t.Context(), b) }()
		time.AfterFunc(time.Second, air.Cut)
		if err := run(t.Context(), a); !errors.Is(err, link.ErrLost) || count < 50 {
			t.Errorf("it ended with %v after %d ENCs", err, count)
		}
	})
}

func TestLinkWithoutAPeerIsDropped(t *testing.T) {
	for side, want := range []time.Duration{handshakeTimeout, idleTimeout} {
		synctest.Test(t, func(t *testing.T) {
			initiator, target := newAir().Ends()
			start := time.Now()
			if err := run(t.Context(), []link.Link{initiator, target}[side]); !errors.Is(err, ErrSilent) || time.Since(start) != want {
				t.Errorf("side %d ended with %v after %v", side, err, time.Since(start))
			}
		})
	}
}

func TestErrorPDUAvoidsAnUnsendableLength(t *testing.T) {
	const pdu = "\x1fmalformed PDU\x00"
	synctest.Test(t, func(t *testing.T) {
		air := newAir()
		air.Info.Unsendable = link.Lengths{First: len(pdu), Step: 64}
		a, b := air.Ends()
		go func() { _ = run(t.Context(), b) }()
		air.Inject([]byte{0x15}, false)
		if got, err := a.ReadPDU(); string(got) != "\x1fmalformed PD\x00" {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

func TestFloodGaugeAllowsABurstAndThenASteadyRate(t *testing.T) {
	var g floodGauge
	for range floodBurst {
		g.charge(t0)
	}
	later := t0.Add(floodPeriod)
	if g.charge(later); g.overflows(later) {
		t.Error("the allowed rate overflowed")
	}
	if g.charge(later); !g.overflows(later) {
		t.Error("one more did not")
	}
}

func TestASuiteMismatchCarriesItsCureAsAdvice(t *testing.T) {
	e := &endpoint{Config: Config{Suites: []nfcsec.Suite{sec01.New()}}}
	got := fault.From(e.explain(&nfcsec.SuiteError{Offered: 2}, nfcsec.Idle))
	if !strings.Contains(string(got.Advice), "--suite") || strings.Contains(got.Cause, "--suite") {
		t.Errorf("the cause is %q, and the advice %q", got.Cause, got.Advice)
	}
}
