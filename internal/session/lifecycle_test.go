package session

import "testing"

func TestLifecycle(t *testing.T) {
	const refused = phase(99)
	// For each phase, the next one after answer, suspend, resume, expire and end.
	for from, row := range map[phase][5]phase{
		proposed:   {linked, unanswered, refused, refused, ended},
		unanswered: {refused, refused, linked, ended, ended},
		linked:     {refused, waiting, refused, refused, ended},
		waiting:    {refused, refused, linked, ended, ended},
		ended:      {refused, refused, refused, refused, refused},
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
