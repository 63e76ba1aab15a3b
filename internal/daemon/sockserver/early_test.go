package sockserver

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock/guarded"
)

// leftClient returns the reader of a client that wrote no bytes, and has left. With halfCloses,
// the reader saw the client's end first.
func leftClient(t *testing.T, halfCloses, guard bool) *earlyReader {
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	ours, file, err := unixsock.Pair()
	must(err)
	theirs, err := unixsock.FromFile(file)
	must(err)
	conn, err := guarded.New(ours)
	must(err)
	t.Cleanup(func() { conn.Close() })
	r := &earlyReader{client: &client{conn: unixClient{conn}, request: line.Request{Guard: guard}}}
	if halfCloses {
		must(theirs.CloseWrite())
		r.read(t.Context())
	}
	must(theirs.Close())
	return r
}

func TestAnEarlyEndWithNoBytesOutlastsItsClient(t *testing.T) {
	for name, c := range map[string]struct {
		halfCloses, guard bool
		want              time.Duration
	}{
		"an end":             {halfCloses: true, want: orphanGrace},
		"an end and a guard": {halfCloses: true, guard: true},
		"no end":             {},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := leftClient(t, c.halfCloses, c.guard)
			began := time.Now()
			r.readUntilGone(t.Context())
			if waited := time.Since(began); waited != c.want || r.tookRequest() != c.halfCloses {
				t.Errorf("with %s, the request waited for %v, and tookRequest is %v", name, waited, r.tookRequest())
			}
		})
	}
}
