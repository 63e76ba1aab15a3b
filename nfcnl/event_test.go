package nfcnl

import (
	"errors"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/genetlink/genltest"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

var (
	deviceOne = attrs(func(ae *netlink.AttributeEncoder) { ae.Uint32(unix.NFC_ATTR_DEVICE_INDEX, 1) })

	lostTarget = attrs(func(ae *netlink.AttributeEncoder) {
		ae.String(unix.NFC_ATTR_DEVICE_NAME, "nfc12")
		ae.Uint32(unix.NFC_ATTR_TARGET_INDEX, 4)
	})

	unansweredLookup = attrs(func(ae *netlink.AttributeEncoder) {
		ae.Uint32(unix.NFC_ATTR_DEVICE_INDEX, 1)
		ae.Bytes(unix.NFC_ATTR_LLC_SDP, attrs(func(ae *netlink.AttributeEncoder) {
			ae.Bytes(1, attrs(func(ae *netlink.AttributeEncoder) {
				ae.Uint8(unix.NFC_SDP_ATTR_SAP, 65)
				ae.String(unix.NFC_SDP_ATTR_URI, "urn:a")
			}))
		}))
	})
)

// These are the events that nfcsim cannot be made to send.
func TestEventsOfRealControllers(t *testing.T) {
	s := &Subscription{conn: genltest.Dial(func(genetlink.Message, netlink.Message) ([]genetlink.Message, error) {
		return []genetlink.Message{
			{Header: genetlink.Header{Command: unix.NFC_EVENT_SE_ADDED}, Data: deviceOne},
			{Header: genetlink.Header{Command: unix.NFC_EVENT_TARGET_LOST}, Data: lostTarget},
			{Header: genetlink.Header{Command: unix.NFC_EVENT_TM_DEACTIVATED}, Data: deviceOne},
			{Header: genetlink.Header{Command: unix.NFC_EVENT_LLC_SDRES}, Data: unansweredLookup},
		}, nil
	})}
	defer s.Close()
	for _, want := range []Event{
		{Kind: TargetLost, Device: 12, Target: 4},
		{Kind: TargetModeDeactivated, Device: 1},
		{Kind: LookupResult, Device: 1, Services: []Service{{Name: "urn:a", TimedOut: true}}},
	} {
		got, err := s.Next(t.Context())
		if diff := cmp.Diff(want, got); err != nil || diff != "" {
			t.Errorf("%v: %v %s", want.Kind, err, diff)
		}
	}
}

func TestMalformedEvents(t *testing.T) {
	for name, tc := range map[string]struct {
		kind EventKind
		data []byte
	}{
		"no adapter":  {LinkDown, nil},
		"cut short":   {LinkDown, deviceOne[:6]},
		"short index": {LinkDown, attrs(func(ae *netlink.AttributeEncoder) { ae.Uint8(unix.NFC_ATTR_DEVICE_INDEX, 1) })},
		"odd name":    {TargetLost, attrs(func(ae *netlink.AttributeEncoder) { ae.String(unix.NFC_ATTR_DEVICE_NAME, "7") })},
	} {
		if e, err := parseEvent(tc.kind, tc.data); !errors.Is(err, errMalformed) {
			t.Errorf("%s: got %+v, %v", name, e, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(uint8(LinkDown), deviceOne)
	f.Add(uint8(TargetLost), lostTarget)
	f.Add(uint8(LookupResult), unansweredLookup)
	f.Fuzz(func(t *testing.T, kind uint8, data []byte) {
		e, eventErr := parseEvent(EventKind(kind), data)
		_, deviceErr := parseDevice(data)
		_, targetErr := parseTarget(data)
		_, paramsErr := parseParams(data)
		for _, err := range []error{eventErr, deviceErr, targetErr, paramsErr} {
			if err != nil && !errors.Is(err, errMalformed) {
				t.Errorf("unexpected kind of error: %v", err)
			}
		}
		for _, s := range e.Services {
			if s.SAP > maxSAP {
				t.Errorf("impossible SAP %d", s.SAP)
			}
		}
	})
}
