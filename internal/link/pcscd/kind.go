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
	slotWords        = regexp.MustCompile(`(?i)(^|[^+] )(SAM[0-9X]?|ICC)(\b|_)|\bSMC[0-9]\b|\bCT\b`)
	contactWords     = regexp.MustCompile(`(?i)\bcontact(ed)?(\b|_)`)
	contactlessWords = regexp.MustCompile(`(?i)contactless|cless|picc|\bpcd\b|nfc|rfid|(\b|[0-9])CLi?\b|felica|pasori|\bRC-S[0-9]|` +
		`\bACR122|\bACR1255|\bSCL0[0-9]|\bPR533|pegoda|prox.n.roll|omni ?(502[0-9]|5326|5[0-9]27)|` +
		`\b(RF|HF|RFRW)\b|\bPN7[34]62|\bCIR315 DI\b|lector ?AIR EVO|\bCL1356|\bDE-620|ePassport|kronegger|\bIT-102MU|\bTC63CUT`)

	// Two interfaces of this name cannot be told apart.
	bothKinds = regexp.MustCompile(`(?i)contactless & contact\b`)

	// A name ends with the numbers of the reader and of its slot.
	slotNumber = regexp.MustCompile(` [0-9A-F]{2} ([0-9A-F]{2})$`)

	// A device with several slots has each one's own name in brackets.
	slotName = regexp.MustCompile(`\[(.*)\]`)

	// OMNIKEY is a maker of readers.
	omnikey = regexp.MustCompile(`(?i)(omni)key`)
)

// The slots of these models differ only in their numbers, and one slot is contactless.
var numberedSlots = []struct {
	model       *regexp.Regexp
	contactless string
}{
	{regexp.MustCompile(`(?i)springcard|\bCIR[46]15 CL\b`), "00"},
	{regexp.MustCompile(`(?i)\bSDI01[01]\b|\bSCR ?331-DI\b|\bACR1281U\b`), "01"},
}

// KindOf goes by a reader's name.
func KindOf(name string) Kind {
	name = omnikey.ReplaceAllString(name, "$1")
	if keyWords.MatchString(name) {
		return Contact
	}
	if kind := kindByNumber(name); kind != Unknown {
		return kind
	}
	if slot := slotName.FindStringSubmatch(name); slot != nil {
		if kind := kindByWords(slot[1]); kind != Unknown {
			return kind
		}
	}
	return kindByWords(name)
}

func kindByNumber(name string) Kind {
	number := slotNumber.FindStringSubmatch(name)
	for _, slots := range numberedSlots {
		switch {
		case !slots.model.MatchString(name), slotWords.MatchString(name):
		case number == nil, number[1] == slots.contactless: // A name with no number stands for the whole device.
			return Contactless
		default:
			return Contact
		}
	}
	return Unknown
}

func kindByWords(name string) Kind {
	switch {
	case slotWords.MatchString(name):
		return Contact
	case bothKinds.MatchString(name):
		return Unknown
	case contactlessWords.MatchString(name):
		return Contactless
	case contactWords.MatchString(name):
		return Contact
	}
	return Unknown
}
