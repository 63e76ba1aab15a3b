package pcsc

import (
	"encoding/hex"
	"testing"
)

func TestBareATRs(t *testing.T) {
	for text, want := range map[string]bool{
		"3b80800101":             true,
		"3b8580010575339203d6":   true,  // a PN532's whole ATS
		"3b86800106757781028000": false, // a whole ATS, with one historical byte
		"3b82800131c0f2":         false,
		"3b800181":               false, // a contact card
	} {
		atr, _ := hex.DecodeString(text)
		if got := isBare(atr); got != want {
			t.Errorf("%s is bare: %v, want %v", text, got, want)
		}
	}
}
