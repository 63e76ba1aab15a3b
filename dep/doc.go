// Package dep is the NFC data exchange protocol (NFC-DEP) in user space, with the
// additions of ECMA-385 Annex B: the SEC bits of ATR, and Protected PDUs.
//
// An initiator calls [Activate] and a target [Accept], each on a [Transport] that
// moves single frames. After that they exchange [Message]s in turn, the initiator
// first. On Linux, [DialRaw] gives an initiator's transport.
//
// Every message arrives once and in order, or the link fails with an error that
// sticks. Neither role is safe for concurrent use.
//
// The frame formats come from Annex B and from what Linux does. They have not been
// checked against ECMA-340, or on a real radio.
package dep
