package deplink

import (
	"errors"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/llcp"
)

const (
	lookupID = 1 // of our one lookup

	// maxReplies is how many PDUs may wait to answer the peer's. It can provoke
	// several with each AGF.
	maxReplies = 64

	// The reasons in a DM.
	reasonDisconnected, reasonNoConnection, reasonNoService = 0, 1, 2
)

var (
	errDisconnected = errors.New("the peer ended the LLCP link")
	errTooManyAsks  = errors.New("the peer asks for more LLCP answers than it takes")
)

// A manager is the part of LLCP that a link with one connectionless service needs. It
// does no I/O.
type manager struct {
	control  []pdu    // to be sent before any data
	peerSAP  llcp.SAP // zero until the peer has answered our lookup
	lookedUp bool     // the peer has looked up our service
}

func newManager() *manager {
	m := new(manager)
	m.queueDiscovery(param{paramLookup, append([]byte{lookupID}, link.ServiceName...)})
	return m
}

func (m *manager) queueDiscovery(p param) {
	m.control = append(m.control, pdu{discoverySAP, llcp.SNL, discoverySAP, encodeParams(p)})
}

// ready reports whether each side has the other's address, or will have before any
// data reaches it.
func (m *manager) ready() bool { return m.peerSAP != 0 && m.lookedUp }

// receive handles one message, and returns the datagrams in it that are for our service.
func (m *manager) receive(message []byte) (datagrams [][]byte, err error) {
	pdus, err := parsePDUs(message)
	if err != nil {
		return nil, err
	}
	for _, p := range pdus {
		switch p.typ {
		case llcp.UI: // Other programs on the peer can write to us too.
			if p.destination == serviceSAP && p.source == m.peerSAP && m.peerSAP != 0 {
				datagrams = append(datagrams, p.payload)
			}
		case llcp.SNL:
			err = m.discover(p)
		case llcp.DISC:
			if p.destination == managementSAP && p.source == managementSAP {
				return datagrams, errDisconnected
			}
			m.refuse(p, reasonDisconnected)
		case llcp.CONNECT:
			m.refuse(p, reasonNoService)
		case llcp.CC, llcp.I, llcp.RR, llcp.RNR:
			m.refuse(p, reasonNoConnection)
		}
		if err != nil {
			return datagrams, err
		}
	}
	if len(m.control) > maxReplies {
		return datagrams, errTooManyAsks
	}
	return datagrams, nil
}

func (m *manager) refuse(p pdu, reason byte) {
	m.control = append(m.control, pdu{p.source, llcp.DM, p.destination, []byte{reason}})
}

func (m *manager) discover(p pdu) error {
	params, err := parseParams(p.payload)
	for _, param := range params {
		switch value := param.value; {
		case param.typ == paramLookup && len(value) > 0:
			m.answerLookup(value[0], string(value[1:]))
		case param.typ == paramLookupReply && len(value) == 2 && value[0] == lookupID && m.peerSAP == 0:
			if m.peerSAP = llcp.SAP(value[1] & 0x3f); m.peerSAP == 0 {
				return link.ErrNoService
			}
		}
	}
	return err
}

func (m *manager) answerLookup(id byte, name string) {
	var sap byte
	switch name {
	case link.ServiceName:
		sap, m.lookedUp = serviceSAP, true
	case "urn:nfc:sn:sdp":
		sap = discoverySAP
	}
	m.queueDiscovery(param{paramLookupReply, []byte{id, sap}})
}
