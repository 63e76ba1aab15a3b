package session

import (
	"bytes"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

var someBinding = bytes.Repeat([]byte{1}, bindingLen)

func TestDecide(t *testing.T) {
	const notOffered = state(99)
	for name, c := range map[string]struct {
		ours, theirs state
		anonymous    bool
		others       int
		want         verdict
		forgotten    int
	}{
		"both wait":                   {ours: resumable, theirs: resumable, want: resumeChosen},
		"only the peer waits":         {theirs: resumable, want: releaseChosen},
		"only this side waits":        {ours: resumable, want: awaitRelease},
		"both have another link":      {want: beginNew},
		"unavailable here":            {ours: unavailable, theirs: resumable, want: beginNew},
		"unavailable there":           {ours: resumable, theirs: unavailable, want: beginNew},
		"the peer has forgotten it":   {ours: resumable, theirs: notOffered, want: beginNew, forgotten: 1},
		"left out of a full greeting": {ours: resumable, theirs: notOffered, others: maxOffers, want: beginNew},
		"not offered, on a link":      {theirs: notOffered, want: beginNew},
		"not offered by an anonymous": {ours: resumable, theirs: notOffered, anonymous: true, want: beginNew},
	} {
		sch := secure.SCH{Info: nfcsec.Info{Binding: someBinding, PeerKey: []byte{2}}, Sender: true}
		if c.anonymous {
			sch.PeerKey = nil
		}
		ours := candidate{token: token{3}, opener: true, position: position{state: c.ours}, settled: c.ours == resumable}
		theirs := greeting{version: version, offers: make([]offer, c.others)}
		if c.theirs != notOffered {
			theirs.offers = append(theirs.offers, ours.token.offer(sch.Binding, false, false, position{42, c.theirs}))
		}
		d := decide(sch, []candidate{ours}, theirs)
		if d.verdict != c.want || len(d.forgotten) != c.forgotten || (d.peerReceived == 42) != (c.want == resumeChosen) {
			t.Errorf("%s: got %+v", name, d)
		}
	}
}

func TestBothSidesChooseTheSameOfSeveralSessions(t *testing.T) {
	offered := map[bool][]token{true: {{2}, {1}, {3}}, false: {{3}, {1}, {2}}} // by whether the Sender offers them
	for peerVersion, want := range map[byte]token{4 - 1: {1}, 4: {2}} {
		for _, sender := range []bool{true, false} {
			var ours []candidate
			theirs := greeting{version: peerVersion}
			for i, own := range offered[sender] {
				ours = append(ours, candidate{token: own, opener: sender, position: position{state: resumable}})
				theirs.offers = append(theirs.offers, offered[!sender][i].offer(someBinding, !sender, !sender, position{state: resumable}))
			}
			if d := decide(secure.SCH{Info: nfcsec.Info{Binding: someBinding}, Sender: sender}, ours, theirs); d.chosen.token != want {
				t.Errorf("with version %d and Sender %v, it chose %x", peerVersion, sender, d.chosen.token[0])
			}
		}
	}
}

// On a narrow link, a greeting with fewer than four offers can be full.
func TestASessionThatNeitherGreetingHasRoomForKeepsItsStreams(t *testing.T) {
	sch := secure.SCH{Info: nfcsec.Info{Binding: someBinding, PeerKey: []byte{2}}}
	ours := candidate{settled: true, stale: true, omitted: true, rank: rankBusy}
	d := decide(sch, []candidate{ours}, greeting{version: version, offers: make([]offer, 2)})
	if len(d.forgotten)+len(d.spare) > 0 {
		t.Errorf("got %+v", d)
	}
}
