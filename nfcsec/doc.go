// Package nfcsec implements NFC-SEC, the security protocol of ECMA-385: the
// Secure Channel Service (SCH) and the Shared Secret Service (SSE).
//
// Start with [Initiate] and [Respond], which run one service over any [Link]
// that carries whole PDUs. A program with its own event loop, or one that needs
// both services at once, drives an [Entity] instead: the protocol machine, with
// no I/O and no clock. [ParsePDU] and [PDU.Append] are the codec under both.
//
// The standard leaves cryptography to a [Suite]; the suites are in subpackages.
//
// TMN and ERROR are not authenticated. Anyone in range can end a service, so a
// user that must know its data was whole has to say so inside the data.
//
// Clause numbers refer to the 2nd edition (June 2010).
package nfcsec
