// Package llcp makes the Linux kernel's LLCP sockets safe to use from Go.
//
// For datagrams, call [ListenPacket] on both sides before polling. Once the link
// is up, each side looks up the other's service name with package nfcnl, which
// gives it the address to write to and gives the other side an address of its
// own. For streams, call [Listen] on one side and, once the link is up, [Dial]
// on the other. [Sniff] shows every frame.
//
// A socket lasts for one link: after [ErrDisconnected], bind a new one. Some
// controllers end a target's link without closing its sockets, so close them on
// nfcnl's TargetModeDeactivated event. Close a link's sockets before the next
// link: a stream that is closed later can take the address from a socket of that
// link, even another program's, which then receives nothing more.
//
// The kernel has no receive flow control: it acknowledges what it has no room
// for and throws it away. This package enlarges the buffer and reports any loss
// as [ErrOverrun], but only the protocol above can hold a sender back.
package llcp
