#!/usr/bin/python3
"""Sends a greeting to the peer's service "notes" and prints the answer."""
import os
import socket
import sys

with socket.socket(socket.AF_UNIX) as s:
    s.connect(os.environ.get("NFCSEC_SOCKET", "/run/nfcsec/nfcsec.sock"))
    s.sendall(b"CONNECT notes\nhello\n")
    s.shutdown(socket.SHUT_WR)
    incoming = s.makefile("rb")
    reply = incoming.readline().decode()
    if not reply.startswith("OK"):
        sys.exit(reply)
    sys.stdout.buffer.write(incoming.read())  # ConnectionResetError if the channel breaks
