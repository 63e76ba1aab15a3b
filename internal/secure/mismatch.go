package secure

import (
	"errors"
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// explain adds both sides' suites, as far as they are known, to the error that
// ended a handshake in the given state.
func (e *endpoint) explain(err error, state nfcsec.State) error {
	mismatch := func(cause error) error { return fault.From(cause).Advise("give both sides the same --suite") }
	var ours []nfcsec.PID
	for _, s := range e.Suites {
		ours = append(ours, s.PID())
	}
	if refused, ok := errors.AsType[*nfcsec.SuiteError](err); ok {
		return mismatch(fmt.Errorf("suite mismatch: the peer offered %v, and this side has %v", refused.Offered, ours))
	}
	told, ok := errors.AsType[*nfcsec.PeerError](err)
	switch {
	case ok && told.SuiteRefused():
		return mismatch(fmt.Errorf("suite mismatch: this side has %v and offers the first, and the peer says %+q", ours, told.Text))
	case ok && state == nfcsec.Select:
		return mismatch(fmt.Errorf("%w, so it may lack the suite %v; this side has %v", err, ours[0], ours))
	}
	return err
}
