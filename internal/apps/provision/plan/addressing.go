package plan

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
)

const maxAddresses, maxDNS = 4, 6

// Addressing takes the place of what a network hands out. IPv4 and IPv6 are apart: a family that
// has no fixed address gets one from the network.
type Addressing struct {
	Addresses []string `json:"address,omitempty"` // each with the length of its prefix
	Gateways  []string `json:"gateway,omitempty"` // at most one for each family
	DNS       []string `json:"dns,omitempty"`
}

// LeavesAllToNetwork reports whether no address, gateway or DNS server is given.
func (a Addressing) LeavesAllToNetwork() bool {
	return len(a.Addresses)+len(a.Gateways)+len(a.DNS) == 0
}

// A Family is the part of an Addressing for IPv4, or that for IPv6.
type Family struct {
	Addresses []netip.Prefix
	Gateway   netip.Addr // invalid if there is none
	DNS       []netip.Addr
}

// Check refuses what could not work on any network.
func (a Addressing) Check() error {
	_, _, err := a.Families()
	return err
}

// Families parses and checks the settings.
func (a Addressing) Families() (v4, v6 Family, _ error) {
	if len(a.Addresses) > maxAddresses || len(a.DNS) > maxDNS {
		return v4, v6, fmt.Errorf("there are %d addresses and %d DNS servers; give at most %d and %d", len(a.Addresses), len(a.DNS), maxAddresses, maxDNS)
	}
	familyOf := func(address netip.Addr) *Family {
		if address.Is4() {
			return &v4
		}
		return &v6
	}
	for _, text := range a.Addresses {
		address, err := parseOwnAddress(text)
		if err != nil {
			return v4, v6, err
		}
		f := familyOf(address.Addr())
		if f.has(address.Addr()) {
			return v4, v6, fmt.Errorf("the address %v is given twice; give it once", address.Addr())
		}
		f.Addresses = append(f.Addresses, address)
	}
	for _, text := range a.Gateways {
		gateway, err := parseHost("gateway", text)
		if err != nil {
			return v4, v6, err
		}
		if err := familyOf(gateway).setGateway(gateway); err != nil {
			return v4, v6, err
		}
	}
	for _, text := range a.DNS {
		server, err := parseHost("DNS server", text)
		if err != nil {
			return v4, v6, err
		}
		f := familyOf(server)
		f.DNS = append(f.DNS, server)
	}
	return v4, v6, nil
}

func (f *Family) has(address netip.Addr) bool {
	return slices.ContainsFunc(f.Addresses, func(p netip.Prefix) bool { return p.Addr() == address })
}

func (f *Family) setGateway(gateway netip.Addr) error {
	inNetwork := slices.ContainsFunc(f.Addresses, func(p netip.Prefix) bool { return p.Contains(gateway) })
	onEveryLink := gateway.Is6() && gateway.IsLinkLocalUnicast()
	switch {
	case f.Gateway.IsValid():
		return fmt.Errorf("both %v and %v are given as the gateway; give one for IPv4 and one for IPv6 at most", f.Gateway, gateway)
	case len(f.Addresses) == 0:
		return fmt.Errorf("the gateway %v is given, but no address of its kind; give --address too", gateway)
	case f.has(gateway):
		return fmt.Errorf("the gateway %v is the board's own address; give the router's", gateway)
	case !inNetwork && !onEveryLink:
		return fmt.Errorf("the gateway %v is not in the network of %v; check both", gateway, f.Addresses[0])
	}
	f.Gateway = gateway
	return nil
}

func parseHost(what, text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(text)
	isOneHost := address.IsGlobalUnicast() || address.IsLinkLocalUnicast() || address.IsLoopback()
	if err != nil || !isOneHost || address.Zone() != "" || address.Is4In6() {
		return address, fmt.Errorf("bad %s %.60q; give one IP address, such as 192.168.1.1 or 2001:db8::1, with no leading zeros", what, text)
	}
	return address, nil
}

func parseOwnAddress(text string) (netip.Prefix, error) {
	address, err := netip.ParsePrefix(text)
	_, length, _ := strings.Cut(text, "/")
	switch {
	case err != nil && strings.Contains(length, "."):
		return address, fmt.Errorf("bad address %.60q; write the netmask as a length, such as /24 for 255.255.255.0", text)
	case err != nil:
		return address, fmt.Errorf("bad address %.60q; give one with the length of its prefix, such as 192.168.1.20/24 or 2001:db8::20/64, with no leading zeros", text)
	case !address.Addr().IsGlobalUnicast() || address.Addr().Is4In6() || address.Bits() == 0:
		return address, fmt.Errorf("%v cannot be a board's address on a network; ask whoever runs the network for one", address)
	case namesWholeNetwork(address):
		return address, fmt.Errorf("%v stands for a whole network; give the board's own address in it", address)
	}
	return address, nil
}

// namesWholeNetwork reports whether an address is its network's first, or its broadcast address.
func namesWholeNetwork(address netip.Prefix) bool {
	hostBits := address.Addr().BitLen() - address.Bits()
	if hostBits < 2 { // A network of two hosts keeps no address back.
		return false
	}
	if address == address.Masked() {
		return true
	}
	hostMask := uint32(math.MaxUint32) >> address.Bits()
	return address.Addr().Is4() && binary.BigEndian.Uint32(address.Addr().AsSlice())&hostMask == hostMask
}
