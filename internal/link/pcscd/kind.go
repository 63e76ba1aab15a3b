package pcscd

import "regexp"

// A Kind is what a reader's name says of it. pcscd has no other way to tell a contactless
// reader from a slot for contact cards, or from a security key.
type Kind uint8

// The kinds.
const (
	Unknown Kind = iota
	Contactless
	Contact // a slot for a contact card or a SAM, or a security key
)

// These follow the names in the CCID driver's list of readers.
var (
	keyWords         = regexp.MustCompile(`(?i)key\b|token|fido|yubi|solo\b`)
	slotWords        = regexp.MustCompile(`(?i)(^|[^+] )(SAM[0-9X]?|ICC)(\b|_)`)
	contactWords     = regexp.MustCompile(`(?i)\bcontact(ed)?(\b|_)`)
	contactlessWords = regexp.MustCompile(`(?i)contactless|cless|picc|\bpcd\b|nfc|rfid|(\b|[0-9])CLi?\b|felica|pasori|\bRC-S[0-9]|` +
		`\bACR122|\bACR1255|\bSCL0[0-9]|\bPR533|pegoda|prox.n.roll|omni ?(502[0-9]|5[0-9]27)`)

	// A device with several slots has each one's own name in brackets.
	slotName = regexp.MustCompile(`\[(.*)\]`)

	// OMNIKEY is a maker of readers.
	omnikey = regexp.MustCompile(`(?i)(omni)key`)
)

// KindOf goes by a reader's name.
func KindOf(name string) Kind {
	name = omnikey.ReplaceAllString(name, "$1")
	if keyWords.MatchString(name) {
		return Contact
	}
	if slot := slotName.FindStringSubmatch(name); slot != nil {
		if kind := kindByWords(slot[1]); kind != Unknown {
			return kind
		}
	}
	return kindByWords(name)
}

func kindByWords(name string) Kind {
	switch {
	case slotWords.MatchString(name):
		return Contact
	case contactlessWords.MatchString(name):
		return Contactless
	case contactWords.MatchString(name):
		return Contact
	}
	return Unknown
}
