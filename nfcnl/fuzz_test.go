package nfcnl

import (
	"errors"
	"testing"
)

func FuzzAttributes(f *testing.F) {
	f.Add(uint8(LinkUp), []byte("\x08\x00\x01\x00\x01\x00\x00\x00\x05\x00\x0b\x00\x01\x00\x00\x00"))
	f.Add(uint8(TargetLost), []byte("\x09\x00\x02\x00nfc1\x00\x00\x00\x00"))
	f.Add(uint8(LookupResult), []byte("\x08\x00\x01\x00\x01\x00\x00\x00\x10\x00\x13\x00\x0c\x00\x01\x00\x05\x00\x02\x00\x10\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, kind uint8, data []byte) {
		_, eventErr := parseEvent(EventKind(kind), data)
		_, deviceErr := parseDevice(data)
		_, targetErr := parseTarget(data)
		_, paramsErr := parseParams(data)
		_, servicesErr := parseServices(data)
		for i, err := range []error{eventErr, deviceErr, targetErr, paramsErr, servicesErr} {
			if err != nil && !errors.Is(err, errMalformed) {
				t.Errorf("parser %d gave %v for %x", i, err, data)
			}
		}
	})
}
