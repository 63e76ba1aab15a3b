package cli

import (
	"slices"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

func TestParseEndpoint(t *testing.T) {
	for text, want := range map[string]endpoint{
		"8080":              {"tcp", "127.0.0.1:8080"},
		":8080":             {"tcp", "127.0.0.1:8080"},
		"tcp:localhost:22":  {"tcp", "localhost:22"},
		"[::1]:22":          {"tcp", "[::1]:22"},
		"unix:web.sock":     {"unix", "web.sock"},
		"/run/web.sock":     {"unix", "/run/web.sock"},
		"http://localhost/": {},
		"localhost":         {},
		"65536":             {},
		"unix:":             {},
	} {
		if got, err := parseEndpoint(text); got != want || (err == nil) != (want != endpoint{}) {
			t.Errorf("%q gave %+v, %v", text, got, err)
		}
	}
}

func TestObstacles(t *testing.T) {
	for want, status := range map[string]report.Status{
		"there is no NFC adapter; plug one in, or run nfcsec doctor": {},
		"nfc0 is off; run nfcsec doctor":                             {Adapters: []report.Adapter{{Name: "nfc0", State: "off"}}},
		"nfc0: a tag":                                                {Adapters: []report.Adapter{{Name: "nfc0", State: "polling", Error: "a tag"}}},
		parted:                                                       {Adapters: []report.Adapter{{State: "polling"}}, Peers: []report.Peer{{ID: "aa", State: report.Waiting}}},
		`another device is touching: bb, not paired, claims to be "door"`: {Adapters: []report.Adapter{{State: "linked"}}, Peers: []report.Peer{{ID: "bb", Label: "door", State: report.Linked}}},
	} {
		if got := obstacles(status, "aa"); !slices.Equal(got, []string{want}) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestOnlyTheDeviceThatLeftTouchesAgain(t *testing.T) {
	var seen obstaclesSeen
	away, back := report.Peer{ID: "aa", Key: "1", State: report.Waiting}, report.Peer{ID: "aa", Key: "1", State: report.Linked}
	next := report.Peer{ID: "bb", Key: "2", State: report.Linked}
	for i, step := range []struct {
		peers []report.Peer
		want  []string
	}{
		{[]report.Peer{away}, []string{parted}}, {[]report.Peer{back}, []string{"the devices touch again"}},
		{[]report.Peer{away}, []string{parted}}, {[]report.Peer{away, next}, nil}, {[]report.Peer{next}, nil},
	} {
		if got := seen.news(report.Status{Adapters: []report.Adapter{{State: "linked"}}, Peers: step.peers}, "", ""); !slices.Equal(got, step.want) {
			t.Errorf("step %d gave %q", i, got)
		}
	}
}
