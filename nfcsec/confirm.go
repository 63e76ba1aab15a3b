package nfcsec

import "fmt"

// A State is a state or sub-state of Table 1.
type State uint8

// The states of a service.
const (
	Idle State = iota
	Select
	EstablishedSender
	EstablishedRecipient
	ConfirmedSSE
	ConfirmedSCH
)

func (s State) String() string {
	return nameOf(uint8(s), "Idle", "Select", "Established_Sender", "Established_Recipient",
		"Confirmed_SSE", "Confirmed_SCH")
}

// A Confirm is one of the confirm SDUs of A.3.
type Confirm uint8

// The confirm SDUs. None means that the user is told nothing.
const (
	None Confirm = iota
	Established
	DataSent // positive if Output.Err is nil
	DataAvailable
	ReturnData
	ReturnSecret
	Terminated
	Error
)

func (c Confirm) String() string {
	return nameOf(uint8(c), "None", "Established", "Data Sent", "Data Available", "Return Data",
		"Return Secret", "Terminated", "Error")
}

func nameOf(i uint8, names ...string) string {
	if int(i) < len(names) {
		return names[i]
	}
	return fmt.Sprint(i)
}

// Output is an entity's whole answer to one event. The caller owns its slices.
type Output struct {
	// PDU, unless nil, must be sent to the peer before any later one.
	PDU []byte

	Confirm Confirm
	Service Service

	// Data is the parameter of ReturnData and ReturnSecret.
	Data []byte

	// Err is the reason for Error, for a negative DataSent, and for a
	// Terminated that the user did not request.
	Err error

	// Unretrieved counts the SDUs that were announced by DataAvailable, were
	// never retrieved, and are gone now that the SCH is Idle.
	Unretrieved int
}
