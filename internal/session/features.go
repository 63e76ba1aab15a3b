package session

// The versions of the session protocol that this side speaks.
const oldestVersion, version = 1, 6

// Features says what both sides of a session can do. The zero value is version 1, and is also what
// a peer with no session layer can do. No other code compares version numbers.
type Features struct {
	Delivery bool // a reader confirms a stream's end with STOP

	SetupCodes  bool // the stream pair/code
	QuickSecret bool // a secret's exchange starts with a quick round

	Length bool // FIN has the stream's length
	Links  bool // YIELD, the state unavailable, and offers in the Sender's order

	Fleets           bool // fields in the greeting, SUMMARY, and the reasons from NotAllowed on
	PairKeys         bool // KEY, and a packet in the greeting
	Meet             bool // the streams meet/NAME
	Wishes           bool // the stream pair/wanted
	ConfirmedPairing bool // a pairing covers both IDs, and each side says that it has stored the other

	CatchUp  bool // the stream fleet/news, in place of fleet/revocations
	Renewals bool // the stream fleet/renewal
	Replaces bool // a packet in the Sender's greeting replaces the empty sessions that it offers
}

func speaks(peersVersion byte) bool { return peersVersion >= oldestVersion }

// featuresOf returns what this side can do with a peer of the given version.
func featuresOf(peersVersion byte) Features {
	return Features{
		Delivery:         peersVersion >= 2,
		SetupCodes:       peersVersion >= 3,
		QuickSecret:      peersVersion >= 3,
		Length:           peersVersion >= 4,
		Links:            peersVersion >= 4,
		Fleets:           peersVersion >= 5,
		PairKeys:         peersVersion >= 5,
		Meet:             peersVersion >= 5,
		Wishes:           peersVersion >= 5,
		ConfirmedPairing: peersVersion >= 5,
		CatchUp:          peersVersion >= 6,
		Renewals:         peersVersion >= 6,
		Replaces:         peersVersion >= 6,
	}
}
