package llcp

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// MaxMIU is the largest payload that a frame can have.
const MaxMIU = 2175

// SAP is a service access point: the address of a socket within one device.
type SAP uint8

// Below minSAP are link management and service discovery.
const minSAP, maxSAP SAP = 2, 63

func (s SAP) valid() bool { return minSAP <= s && s <= maxSAP }

// Addr is one end of a connection.
type Addr struct {
	Device uint32 // the local adapter that carries it
	SAP    SAP
}

// Network returns "llcp".
func (Addr) Network() string { return "llcp" }

func (a Addr) String() string { return fmt.Sprintf("nfc%d:%d", a.Device, a.SAP) }

// serviceAddress names a service on or through an adapter.
func serviceAddress(dev uint32, name string) (*unix.SockaddrNFCLLCP, error) {
	if name == "" || len(name) > unix.NFC_LLCP_MAX_SERVICE_NAME {
		return nil, fmt.Errorf("the service name has %d bytes; use 1 to %d", len(name), unix.NFC_LLCP_MAX_SERVICE_NAME)
	}
	return &unix.SockaddrNFCLLCP{DeviceIdx: dev, NFCProtocol: unix.NFC_PROTO_NFC_DEP, ServiceName: name}, nil
}

// asLLCP unwraps an address that the kernel gave for one of these sockets.
func asLLCP(sa unix.Sockaddr) (*unix.SockaddrNFCLLCP, error) {
	addr, ok := sa.(*unix.SockaddrNFCLLCP)
	if !ok {
		return nil, fmt.Errorf("the kernel gave a %T for an LLCP address", sa)
	}
	return addr, nil
}
