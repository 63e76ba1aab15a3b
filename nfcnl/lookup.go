package nfcnl

import (
	"errors"
	"fmt"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	// The kernel puts a whole lookup in one frame, whatever the peer's MIU.
	maxLookupSize      = minMIU
	lookupNameOverhead = 3

	maxSAP = 63
)

// Service is the peer's answer about one service name.
type Service struct {
	Name string

	// SAP is the service's address at the peer, or zero if there is none.
	SAP uint8

	// TimedOut tells a peer that did not answer from one that lacks the service.
	TimedOut bool
}

// Lookup asks the peer for the addresses of services. The answers come in
// LookupResult events. The names must fit 128 bytes, with 3 more for each.
func (c *Client) Lookup(dev uint32, names ...string) error {
	r := request{action: "look up services through", command: unix.NFC_CMD_LLC_SDREQ, device: dev}
	if err := checkLookup(names); err != nil {
		return r.fail(err)
	}
	r.attrs = func(ae *netlink.AttributeEncoder) {
		ae.Nested(unix.NFC_ATTR_LLC_SDP, func(list *netlink.AttributeEncoder) error {
			for i, name := range names {
				list.Nested(uint16(i+1), func(entry *netlink.AttributeEncoder) error {
					entry.String(unix.NFC_SDP_ATTR_URI, name)
					return nil
				})
			}
			return nil
		})
	}
	return c.do(r)
}

func checkLookup(names []string) error {
	if len(names) == 0 {
		return errors.New("no service name; give at least one")
	}
	size := 0
	for _, name := range names {
		if name == "" || strings.Contains(name, "\x00") {
			return fmt.Errorf("service name %q is empty or has a zero byte; use one like urn:nfc:sn:snep", name)
		}
		size += lookupNameOverhead + len(name)
	}
	if size > maxLookupSize {
		return fmt.Errorf("the names take %d bytes and a lookup holds %d; ask for fewer or shorter ones", size, maxLookupSize)
	}
	return nil
}

func parseServices(data []byte) ([]Service, error) {
	var services []Service
	err := decode(data, func(list *netlink.AttributeDecoder) {
		list.Do(func(entry []byte) error {
			s, err := parseService(entry)
			services = append(services, s)
			return err
		})
	})
	return services, err
}

func parseService(data []byte) (Service, error) {
	var s Service
	err := decode(data, func(ad *netlink.AttributeDecoder) {
		switch ad.Type() {
		case unix.NFC_SDP_ATTR_URI:
			s.Name = ad.String()
		case unix.NFC_SDP_ATTR_SAP:
			s.SAP = ad.Uint8()
		}
	}, unix.NFC_SDP_ATTR_URI, unix.NFC_SDP_ATTR_SAP)
	// The kernel reports a timeout as an address that cannot exist.
	if s.SAP > maxSAP {
		s.SAP, s.TimedOut = 0, true
	}
	return s, err
}
