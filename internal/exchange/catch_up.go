package exchange

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// To catch up on revocations, a device describes its own in spans of time, and the peer answers
// for each span: with the revocations that the asker lacks, or with a request to split the span.
// The newest spans go first. The first question splits at the asker's newest revocation, so all
// that were signed later come in the first answer. No state outlasts a tap, and none is needed:
// what has arrived makes its spans equal.
const (
	spansPerSplit    = 4
	spansPerQuestion = 32

	// An answer is a list of revocations, each after its length. In place of a length, one of
	// these two ends it.
	spanSettled = 0
	splitSpan   = math.MaxUint16

	// maxSpans is more than two honest devices need, however their revocations differ.
	maxSpans = 4 * cert.MaxRevocations
)

var errBadSpans = errors.New("the peer's spans of revocations make no sense, or do not end")

// A span is the revocations that an asker has between two ranks.
type span struct {
	High, Low uint64 // both are inside the span
	Splits    bool   // the asker can split the span, since its revocations have several ranks
	Digest    Digest
}

// within returns those of a set's revocations that lie in the span, newest first.
func (s span) within(set cert.Revocations) []cert.Revocation { return set.Between(s.High, s.Low) }

func (f Fellows) spanDigest(list []cert.Revocation) Digest {
	return Digest(f.mac("span", appendTags(nil, list)))
}

func (f Fellows) newSpan(ours cert.Revocations, high, low uint64) span {
	s := span{High: high, Low: low}
	list := s.within(ours)
	s.Splits = len(list) > 1 && list[0].Rank() != list[len(list)-1].Rank()
	s.Digest = f.spanDigest(list)
	return s
}

// split cuts a span below the rank of every size-th revocation in it, into at most so many parts.
func (f Fellows) split(ours cert.Revocations, s span, size, most int) []span {
	list := s.within(ours)
	var parts []span
	high := s.High
	for i := size - 1; i < len(list) && len(parts) < most-1; i += size {
		low := list[i].Rank()
		if low == list[len(list)-1].Rank() { // The last part would be empty.
			break
		}
		if low <= high {
			parts = append(parts, f.newSpan(ours, high, low))
			high = low - 1
		}
	}
	return append(parts, f.newSpan(ours, high, s.Low))
}

// narrow returns the parts of a span that the peer has asked to have split.
func (f Fellows) narrow(ours cert.Revocations, s span) []span {
	size := (len(s.within(ours)) + spansPerSplit - 1) / spansPerSplit
	parts := f.split(ours, s, size, spansPerSplit)
	if len(parts) == 1 { // Most of the revocations share the lowest rank.
		return f.split(ours, s, 1, spansPerSplit)
	}
	return parts
}

// A CatchUp is one device's questions about the revocations of one fleet.
type CatchUp struct {
	fellows Fellows
	ours    cert.Revocations // as they were at the start
	open    []span           // not yet settled, newest first
}

// NewCatchUp returns one, and the bytes with which its stream is to be opened.
func (f Fellows) NewCatchUp(ours cert.Revocations) (_ *CatchUp, opening []byte) {
	c := &CatchUp{fellows: f, ours: ours}
	c.open = f.split(ours, span{High: math.MaxUint64}, 1, 2)
	hint := f.Hint(false)
	return c, slices.Concat(hint[:], question(c.open))
}

func question(spans []span) []byte {
	b, _ := binary.Append([]byte{byte(len(spans))}, binary.BigEndian, spans) // A span has a fixed size.
	return b
}

// Run reads the answers, passes the revocations to take as they arrive, and finishes st.
func (c *CatchUp) Run(ctx context.Context, st *session.Stream, take func([]cert.Revocation)) error {
	return run(ctx, st, func() error {
		budget := cert.MaxRevocations
		for asked := len(c.open); ; {
			var next []span
			for _, s := range c.open[:asked] {
				parts, err := c.readAnswer(st, s, &budget, take)
				if err != nil {
					return err
				}
				next = append(next, parts...)
			}
			c.open = append(next, c.open[asked:]...)
			asked = min(len(c.open), spansPerQuestion)
			if asked == 0 {
				return nil
			}
			if _, err := st.Write(question(c.open[:asked])); err != nil {
				return err
			}
		}
	})
}

// readAnswer returns the parts of the span, if the peer wants it split. Each revocation takes one
// off the budget. What has arrived is passed on before any wait, so that a short tap is not in vain.
func (c *CatchUp) readAnswer(st *session.Stream, s span, budget *int, take func([]cert.Revocation)) ([]span, error) {
	var batch []cert.Revocation
	pass := func() {
		if len(batch) > 0 {
			take(batch)
		}
		batch = nil
	}
	defer pass()
	for {
		if !hasRevocationReady(st) {
			pass()
		}
		size, err := readCount(st, splitSpan)
		switch {
		case err != nil || size == spanSettled:
			return nil, err
		case size == splitSpan && s.Splits:
			return c.fellows.narrow(c.ours, s), nil
		case size > cert.MaxLen || *budget == 0:
			return nil, errTooManyRevocations
		}
		*budget--
		r, err := c.fellows.readSigned(st, size)
		if err != nil {
			return nil, err
		}
		batch = append(batch, r)
	}
}

// AnswerCatchUp answers the questions that follow the hint on st, until the peer has no more.
func (f Fellows) AnswerCatchUp(ctx context.Context, st *session.Stream, ours func() cert.Revocations) error {
	return run(ctx, st, func() error {
		for answered := 0; ; {
			spans, err := readQuestion(st)
			if errors.Is(err, io.EOF) {
				return nil
			}
			if err != nil {
				return err
			}
			answered += len(spans)
			if answered > maxSpans {
				return errBadSpans
			}
			if err := f.answer(st, ours(), spans); err != nil {
				return err
			}
		}
	})
}

// readQuestion returns io.EOF if the peer has finished.
func readQuestion(in io.Reader) ([]span, error) {
	var count uint8
	if err := binary.Read(in, binary.BigEndian, &count); err != nil {
		return nil, err
	}
	spans := make([]span, count)
	if count == 0 || count > spansPerQuestion || binary.Read(in, binary.BigEndian, spans) != nil {
		return nil, errBadSpans
	}
	for i, s := range spans {
		overlaps := i > 0 && s.High >= spans[i-1].Low
		if s.Low > s.High || overlaps {
			return nil, errBadSpans
		}
	}
	return spans, nil
}

func (f Fellows) answer(st *session.Stream, ours cert.Revocations, spans []span) error {
	var out []byte
	for _, s := range spans {
		list := s.within(ours)
		end := uint16(spanSettled)
		switch {
		case len(list) == 0 || f.spanDigest(list) == s.Digest:
		case s.Splits:
			end = splitSpan
		default:
			for i, r := range list {
				askerHasIt := f.spanDigest(list[i:i+1]) == s.Digest
				if !askerHasIt {
					out = appendSigned(out, r)
				}
			}
		}
		out = binary.BigEndian.AppendUint16(out, end)
	}
	_, err := st.Write(out)
	return err
}
