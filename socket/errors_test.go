package socket

import (
	"errors"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

func TestAnErrorKeepsAFaultsFieldsAndStaysComparable(t *testing.T) {
	for _, arrived := range []bool{false, true} {
		f := &fault.Error{Code: fault.Timeout, Cause: "no answer", Advice: "see nfcsec status", MayHaveArrived: arrived}
		err := public(f)
		advice, _ := errors.AsType[fault.Advice](err)
		warns := strings.Contains(err.Error(), fault.ArrivalWarning)
		if !errors.Is(err, ErrTimeout) || errors.Is(err, ErrMayHaveArrived) != arrived || warns != arrived {
			t.Errorf("%#v gave %v", f, err)
		}
		if advice != f.Advice || strings.Contains(err.Error(), "nfcsec") {
			t.Errorf("%q has the advice %q", err, advice)
		}
		first, _ := errors.AsType[*Error](err)
		second, _ := errors.AsType[*Error](public(f))
		if *first != *second {
			t.Errorf("%#v differs from %#v", first, second)
		}
	}
}
