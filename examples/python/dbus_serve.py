#!/usr/bin/python3
"""Offers the service "notes": prints what each peer sends, and answers it."""
import socket
import sys
import threading

import dbus.mainloop.glib
import dbus.service
from gi.repository import GLib

DAEMON = "org.nfcsec.Daemon1"


def serve(descriptor):
    with socket.socket(fileno=descriptor) as channel:
        print(channel.makefile("rb").read(4096), flush=True)
        channel.sendall(b"welcome\n")


class Agent(dbus.service.Object):
    @dbus.service.method("org.nfcsec.Agent1", in_signature="oha{sv}", sender_keyword="sender")
    def NewChannel(self, path, descriptor, info, sender):
        if sender != bus.get_name_owner(DAEMON):
            raise dbus.DBusException("only the daemon may call this")
        threading.Thread(target=serve, args=(descriptor.take(),)).start()


def register(owner):
    """Runs now and whenever the daemon has restarted, since it then knows no services."""
    if owner:
        bus.call_async(owner, "/org/nfcsec", "org.nfcsec.Manager1", "RegisterService", "soa{sv}", ("notes", agent, {}),
                       lambda: print("registered", flush=True), lambda error: print(error, file=sys.stderr))


bus = dbus.SystemBus(mainloop=dbus.mainloop.glib.DBusGMainLoop())
agent = Agent(bus, "/notes")
bus.get_object(DAEMON, "/org/nfcsec")  # This starts the daemon if it is not running.
bus.watch_name_owner(DAEMON, register)
GLib.MainLoop().run()
