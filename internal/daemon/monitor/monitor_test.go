package monitor

import (
	"context"
	"log/slog"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
)

func TestSlowWatcherIsToldHowMuchItLost(t *testing.T) {
	var hub Hub
	ctx, stop := context.WithCancel(t.Context())
	events, log := hub.Watch(ctx), slog.New(hub.Handler())
	for range backlog + 3 {
		log.Debug("early")
	}
	<-events
	log.Info("late", "adapter", "nfc0", "peer", "a\nb")
	stop()
	var last report.Event
	for last = range events {
		continue
	}
	if last.Lost != 3 || last.Adapter != "nfc0" || last.Text != `late peer="a\nb"` {
		t.Errorf("the last event is %+v", last)
	}
}

func TestPeersErrorTextIsQuoted(t *testing.T) {
	var hub Hub
	events := hub.Watch(t.Context())
	a, b := (&linktest.Air{Info: link.Info{MaxPDU: 128}}).Ends()
	if err := a.WritePDU([]byte("\x1f\x1b[2J\x00")); err != nil {
		t.Fatal(err)
	}
	if _, err := hub.Observe(b).ReadPDU(); err != nil {
		t.Fatal(err)
	}
	if e := <-events; e.Direction != report.Received || !strings.Contains(e.Text, `\x1b[2J`) {
		t.Errorf("the event is %+v", e)
	}
}
