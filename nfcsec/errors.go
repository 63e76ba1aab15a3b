package nfcsec

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
)

// Faults in a received PDU. Each is answered with ERROR and ends the service.
var (
	ErrMalformed  = errors.New("nfcsec: malformed PDU")
	ErrUnexpected = errors.New("nfcsec: PDU not allowed in this state")
	ErrInvalid    = errors.New("nfcsec: invalid PDU content")
	ErrOverrun    = errors.New("nfcsec: too much received data waits to be retrieved")
)

// Faults in a request. The state does not change.
var (
	ErrNotAllowed = errors.New("nfcsec: request not allowed in this state")
	ErrTooLong    = errors.New("nfcsec: data too long for one PDU")
	ErrNotReady   = errors.New("nfcsec: in lock step, and it is the peer's turn to send")
)

// Reasons why a service ended.
var (
	ErrTerminated = errors.New("nfcsec: terminated by a TMN, which is not authenticated")
	ErrLinkDown   = errors.New("nfcsec: the link ended")
	ErrExhausted  = errors.New("nfcsec: sequence numbers exhausted; invoke a new SCH")
)

// linkError wraps a link's error so that it cannot pass for the end of a stream.
func linkError(cause error) error {
	if errors.Is(cause, io.EOF) {
		cause = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("%w: %w", ErrLinkDown, cause)
}

// ErrDuplicate is what [Keys.Open] returns for an ENC whose SN equals SNV. The
// entity discards such a PDU and tells nobody (12.3).
var ErrDuplicate = errors.New("nfcsec: duplicate ENC")

// A SuiteError reports a PID that this entity does not accept.
type SuiteError struct {
	Offered  PID
	Accepted []PID
}

func (e *SuiteError) Error() string { return "nfcsec: " + e.text() }

const suiteRefusal = "suite refused: "

func (e *SuiteError) text() string {
	names := make([]string, len(e.Accepted))
	for i, p := range e.Accepted {
		names[i] = p.String()
	}
	return fmt.Sprintf("%soffered %v, accepted %s", suiteRefusal, e.Offered, strings.Join(names, ","))
}

// maxErrorText bounds an ERROR's text in both directions. With the SEP and the
// terminating zero it fits the smallest LLCP frame.
const maxErrorText = 100

// A PeerError reports a received ERROR PDU.
type PeerError struct {
	// Text is at most 100 bytes that anyone in range may have sent. Quote it
	// before showing it, as Error does.
	Text string
}

func (e *PeerError) Error() string { return fmt.Sprintf("nfcsec: the peer sent ERROR %+q", e.Text) }

// SuiteRefused reports whether the text says, in this package's wording, that
// the peer does not accept the suite that was offered.
func (e *PeerError) SuiteRefused() bool { return strings.HasPrefix(e.Text, suiteRefusal) }

func parseErrorText(payload []byte) *PeerError {
	text, _, _ := bytes.Cut(payload, []byte{0})
	return &PeerError{Text: string(text[:min(len(text), maxErrorText)])}
}

// errorPayload is the zero-terminated text (11.5) that tells the peer of err.
// All cryptographic failures share one text, so that it is no oracle.
func errorPayload(err error) []byte {
	text := "internal error"
	if refused, ok := errors.AsType[*SuiteError](err); ok {
		text = refused.text()
	}
	switch {
	case errors.Is(err, ErrMalformed):
		text = "malformed PDU"
	case errors.Is(err, ErrUnexpected):
		text = "unexpected PDU"
	case errors.Is(err, ErrInvalid):
		text = "invalid content"
	case errors.Is(err, ErrOverrun):
		text = "overrun"
	}
	return append([]byte(text[:min(len(text), maxErrorText)]), 0)
}
