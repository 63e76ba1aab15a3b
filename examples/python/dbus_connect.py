#!/usr/bin/python3
"""Sends a greeting to the peer's service "notes" and prints the answer."""
import socket
import sys

import dbus

daemon = dbus.SystemBus().get_object("org.nfcsec.Daemon1", "/org/nfcsec")
descriptor, path = daemon.Connect("notes", {}, dbus_interface="org.nfcsec.Manager1")
with socket.socket(fileno=descriptor.take()) as channel:
    channel.sendall(b"hello\n")
    channel.shutdown(socket.SHUT_WR)
    sys.stdout.buffer.write(channel.makefile("rb").read())
