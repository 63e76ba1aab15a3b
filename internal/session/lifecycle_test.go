package session

import (
	"bytes"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

func TestLifecycle(t *testing.T) {
	const refused = phase(99)
	// For each phase, the next one after suspend, resume, expire and end.
	for from, row := range map[phase][4]phase{
		linked:  {waiting, refused, refused, ended},
		waiting: {refused, linked, ended, ended},
		ended:   {refused, refused, refused, refused},
	} {
		for i, want := range row {
			event, before := lifeEvent(i), lifecycle{from, 7}
			after := lifecycle{want, 8}
			if want == refused {
				after = before
			}
			if l := before; l.step(event, 7) != (want != refused) || l != after {
				t.Errorf("event %d in phase %d led to %+v", event, from, l)
			}
			if l := before; event != end && (l.step(event, 6) || l != before) {
				t.Errorf("an old event %d in phase %d led to %+v", event, from, l)
			}
		}
	}
}

func TestDecide(t *testing.T) {
	for name, c := range map[string]struct {
		weWait, offered, theyWait, anonymous bool
		want                                 verdict
		forgotten                            int
	}{
		"both wait":                   {weWait: true, offered: true, theyWait: true, want: resumeChosen},
		"only the peer waits":         {offered: true, theyWait: true, want: releaseChosen},
		"only this side waits":        {weWait: true, offered: true, want: awaitRelease},
		"both have another link":      {offered: true, want: beginNew},
		"the peer has forgotten it":   {weWait: true, want: beginNew, forgotten: 1},
		"not offered, on a link":      {want: beginNew},
		"not offered by an anonymous": {weWait: true, anonymous: true, want: beginNew},
	} {
		sch := secure.SCH{Info: nfcsec.Info{Binding: bytes.Repeat([]byte{1}, bindingLen), PeerKey: []byte{2}}, Sender: true}
		if c.anonymous {
			sch.PeerKey = nil
		}
		ours := candidate{token: token{3}, opener: true, position: position{waiting: c.weWait}}
		offers := []offer{{}}
		if c.offered {
			offers = append(offers, ours.token.offer(sch.Binding, false, false, position{42, c.theyWait}))
		}
		d := decide(sch, []candidate{ours}, offers)
		if d.verdict != c.want || len(d.forgotten) != c.forgotten || (d.peerReceived == 42) != (c.want == resumeChosen) {
			t.Errorf("%s: got %+v", name, d)
		}
	}
}
