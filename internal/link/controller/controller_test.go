package controller

import (
	"errors"
	"io/fs"
	"testing"
	"testing/fstest"

	"github.com/nfcsecd/nfcsecd/nfcnl"
)

func TestIdentify(t *testing.T) {
	const all = nfcnl.ProtocolNFCDEP | nfcnl.ProtocolMIFARE
	for _, c := range []struct {
		driver, alias string
		protocols     nfcnl.Protocols
		want          string
	}{
		{"port100", "", all, "digital"},
		{"pn533_usb", "usb:v04CCp2533d0100", all, "pn533"},
		{"pn533_usb", "usb:v072Fp2200d0214", all, "acr122u"},
		{"pn532_uart", "", all, "pn532-uart"},
		{"nxp-nci_i2c", "", all, "nci"},
		{"", "", all, "nci-or-hci"},
		{"", "", nfcnl.ProtocolNFCDEP, "nfcsim"},
		{"port100", "", nfcnl.ProtocolMIFARE, "tags-only"},
		{"novel", "", all, "unknown"},
	} {
		root := fstest.MapFS{"sys/class/nfc/nfc0/uevent": {}}
		if c.driver != "" {
			root["sys/class/nfc/nfc0/device/driver"] = &fstest.MapFile{Data: []byte(c.driver), Mode: fs.ModeSymlink}
			root["sys/class/nfc/nfc0/device/modalias"] = &fstest.MapFile{Data: []byte(c.alias)}
		}
		got := Identify(root, nfcnl.Device{Name: "nfc0", Protocols: c.protocols})
		if got.Name != c.want || (got.Limit == "") != (got.CanInitiate && got.CanBeTarget) {
			t.Errorf("%+v gave %+v", c, got)
		}
	}
}

func TestHardBlockIsReportedFirst(t *testing.T) {
	for switches, want := range map[string]error{"00": nil, "10": ErrSoftBlock, "01": ErrHardBlock, "11": ErrHardBlock} {
		root := fstest.MapFS{"sys/class/nfc/nfc0/rfkill3/soft": {Data: []byte(switches[:1])}, "sys/class/nfc/nfc0/rfkill3/hard": {Data: []byte(switches[1:])}}
		if got := Blocked(root, "nfc0"); !errors.Is(got, want) {
			t.Errorf("%s gave %v", switches, got)
		}
	}
}
