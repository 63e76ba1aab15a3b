// Package report holds what the daemon says about itself. The JSON keys are a
// public promise: keys may be added, and none may change.
package report

// Status is the answer to STATUS.
type Status struct {
	ID       string    `json:"id"`
	Label    string    `json:"label"`
	Adapters []Adapter `json:"adapters"`
	Peers    []Peer    `json:"peers"`
	Services []string  `json:"services"`
	Channels []Channel `json:"channels"`
}

// An Adapter is one NFC controller, or the simulated one.
type Adapter struct {
	Name  string `json:"name"`
	Role  string `json:"role"`
	State string `json:"state"`
	Error string `json:"error,omitempty"` // the last one since a peer linked
}

// A Peer is a device with which there is a session.
type Peer struct {
	ID      string `json:"id"`
	Label   string `json:"label"`
	Suite   string `json:"suite"`
	Adapter string `json:"adapter"`
	Paired  bool   `json:"paired"`
}

// A Channel is one stream between two programs.
type Channel struct {
	Service  string `json:"service"`
	Peer     string `json:"peer"`
	Sent     uint64 `json:"sent"`
	Received uint64 `json:"received"`
}
