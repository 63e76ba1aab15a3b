// Package nfcnl controls Linux NFC adapters through the kernel's "nfc" generic
// netlink family. Call [Dial], then [Client.Devices]. Commands that change
// anything need CAP_NET_ADMIN.
//
// Most outcomes arrive as events, so call [Client.Subscribe] before a command.
// A peer-to-peer link comes up like this:
//
//	initiator                             target
//	StartPoll(dev, ProtocolNFCDEP, 0)     StartPoll(dev, 0, ProtocolNFCDEP)
//	event TargetsFound
//	Targets, then LinkUp
//	event LinkUp                          events LinkUp, TargetModeActivated
//
// It ends with a LinkDown event or, on some controllers in the target role,
// with TargetModeDeactivated alone. A link outlives the process that made it,
// so call [Client.LinkDown] at start-up and ignore [ErrAlready].
//
// No event reports a change of power, and rfkill does not stop an adapter that
// polls or has a link: watch /dev/rfkill to honour it.
//
// Errors match both this package's sentinels and the kernel's errno with
// [errors.Is].
package nfcnl
