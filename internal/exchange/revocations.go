package exchange

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const (
	// Revocations are compared in groups, by the first four bits of their tags, so that one new
	// revocation costs a sixteenth of the tags and not all of them.
	groupCount = 16
)

var errTooManyRevocations = errors.New("the peer announced more revocations, or a longer one, than a fleet can have")

func groupOf(tag cert.Tag) int { return int(tag[0] >> 4) }

// SwapRevocations gives the peer those of ours that it lacks, passes those of the peer's to
// take, and finishes st. Both sides do the same three steps. It is for peers that cannot catch up.
func (f Fellows) SwapRevocations(ctx context.Context, st *session.Stream, ours cert.Revocations, take func([]cert.Revocation)) error {
	return run(ctx, st, func() error {
		doubtful, err := f.compareGroups(st, ours)
		if err != nil {
			return err
		}
		lacking, err := compareTags(st, doubtful)
		if err != nil {
			return err
		}
		lacking = slices.DeleteFunc(lacking, cert.Revocation.NeedsNoTouch)
		slices.SortFunc(lacking, func(a, b cert.Revocation) int { return cmp.Compare(b.Rank(), a.Rank()) })
		out := binary.BigEndian.AppendUint16(nil, uint16(len(lacking)))
		for _, r := range lacking {
			out = appendSigned(out, r)
		}
		return writeWhile(st, out, func() error { return f.readRevocations(st, take) })
	})
}

// compareGroups returns our revocations in the groups that differ from the peer's.
func (f Fellows) compareGroups(st *session.Stream, ours cert.Revocations) (doubtful []cert.Revocation, _ error) {
	var groups [groupCount][]cert.Revocation
	for _, r := range ours.List() {
		i := groupOf(r.Tag())
		groups[i] = append(groups[i], r)
	}
	const size = len(Digest{})
	var digests []byte
	for _, group := range groups {
		digests = append(digests, f.mac("group", appendTags(nil, group))[:size]...)
	}
	theirs, err := writeThenRead(st, digests, len(digests))
	for i, group := range groups {
		if err == nil && !bytes.Equal(digests[i*size:][:size], theirs[i*size:][:size]) {
			doubtful = append(doubtful, group...)
		}
	}
	return doubtful, err
}

func appendTags(b []byte, list []cert.Revocation) []byte {
	for _, r := range list {
		tag := r.Tag()
		b = append(b, tag[:]...)
	}
	return b
}

// compareTags returns those of the doubtful revocations that the peer lacks.
func compareTags(st *session.Stream, doubtful []cert.Revocation) ([]cert.Revocation, error) {
	const size = len(cert.Tag{})
	theirs := map[cert.Tag]bool{}
	err := writeWhile(st, appendTags(binary.BigEndian.AppendUint16(nil, uint16(len(doubtful))), doubtful), func() error {
		count, err := readCount(st, cert.MaxRevocations)
		if err != nil {
			return err
		}
		tags, err := writeThenRead(st, nil, count*size)
		for tag := range slices.Chunk(tags, size) {
			theirs[cert.Tag(tag)] = true
		}
		return err
	})
	return slices.DeleteFunc(doubtful, func(r cert.Revocation) bool { return theirs[r.Tag()] }), err
}

// readRevocations passes on what has arrived before it waits for more, so that a short tap is
// not in vain.
func (f Fellows) readRevocations(st *session.Stream, take func([]cert.Revocation)) error {
	count, err := readCount(st, cert.MaxRevocations)
	for count > 0 && err == nil {
		var batch []cert.Revocation
		for ; count > 0 && err == nil && (batch == nil || hasRevocationReady(st)); count-- {
			var r cert.Revocation
			if r, err = f.readRevocation(st); err == nil {
				batch = append(batch, r)
			}
		}
		take(batch)
	}
	return err
}

func hasRevocationReady(st *session.Stream) bool {
	now, stop := context.WithCancel(context.Background())
	stop()
	ready, _ := st.Peek(now) // The read that follows reports an error.
	return len(ready) >= 2 && len(ready) >= 2+int(binary.BigEndian.Uint16(ready))
}

func (f Fellows) readRevocation(in io.Reader) (cert.Revocation, error) {
	size, err := readCount(in, cert.MaxLen)
	if err != nil {
		return cert.Revocation{}, err
	}
	return f.readSigned(in, size)
}

// readSigned reads a revocation whose length has been read, and checks its signature.
func (f Fellows) readSigned(in io.Reader, size int) (cert.Revocation, error) {
	raw := make([]byte, size)
	if _, err := io.ReadFull(in, raw); err != nil {
		return cert.Revocation{}, err
	}
	return cert.ParseRevocation(raw, f.Key)
}

func appendSigned(b []byte, r cert.Revocation) []byte {
	b = binary.BigEndian.AppendUint16(b, uint16(len(r.Raw)))
	return append(b, r.Raw...)
}

func readCount(in io.Reader, most int) (int, error) {
	var count uint16
	if err := binary.Read(in, binary.BigEndian, &count); err != nil {
		return 0, exchangeBroken(err)
	}
	if int(count) > most {
		return 0, errTooManyRevocations
	}
	return int(count), nil
}

// writeWhile writes during read, since each side may have more to say than the other's window holds.
func writeWhile(st *session.Stream, out []byte, read func() error) error {
	written := make(chan error, 1)
	go func() {
		_, err := st.Write(out)
		written <- err
	}()
	if err := read(); err != nil {
		return err // The caller's reset ends the write.
	}
	return <-written
}
