#!/usr/bin/python3
"""Offers the service "notes": prints what each peer sends, and answers it."""
import socket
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


bus = dbus.SystemBus(mainloop=dbus.mainloop.glib.DBusGMainLoop())
agent = Agent(bus, "/notes")
bus.get_object(DAEMON, "/org/nfcsec").RegisterService("notes", agent, {}, dbus_interface="org.nfcsec.Manager1")
print("registered", flush=True)
GLib.MainLoop().run()
