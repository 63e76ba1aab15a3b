#!/usr/bin/python3
"""Pairs with each device whose user asks to. It prints the six digits, and reads y or n."""
import sys

import dbus.lowlevel
import dbus.mainloop.glib
import dbus.service
from gi.repository import GLib

DAEMON, MANAGER = "org.nfcsec.Daemon1", "org.nfcsec.Manager1"


class Agent(dbus.service.Object):
    @dbus.service.method("org.nfcsec.Agent1", in_signature="os", out_signature="b", sender_keyword="sender")
    def ConfirmPairing(self, peer, code, sender):
        if sender != bus.get_name_owner(DAEMON):
            raise dbus.DBusException("only the daemon may call this")
        print(code, "Does the other device show the same? [y/n]", flush=True)
        return sys.stdin.readline().strip() == "y"


def pair(peer):
    peer_id = bus.call_blocking(DAEMON, peer, "org.freedesktop.DBus.Properties", "Get", "ss", ("org.nfcsec.Peer1", "ID"))
    call = dbus.lowlevel.MethodCallMessage(DAEMON, "/org/nfcsec", MANAGER, "Pair")
    call.append("/agent", {"peer": peer_id, "allow": "none"}, signature="oa{sv}")
    call.set_allow_interactive_authorization(True)  # polkit may ask for a password.
    bus.send_message_with_reply(call, lambda reply: print(reply.get_error_name() or "paired", *reply.get_args_list(), flush=True), 300)


bus = dbus.SystemBus(mainloop=dbus.mainloop.glib.DBusGMainLoop())
agent = Agent(bus, "/agent")
bus.add_signal_receiver(pair, "PairingRequested", MANAGER, DAEMON)
print("waiting", flush=True)
GLib.MainLoop().run()
