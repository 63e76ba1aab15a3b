"""Usage: desktop.py PASSWORD COMMAND...

Runs a command on a terminal beside polkit's own text agent, and types the password if that asks."""
import os
import pty
import subprocess
import sys
import termios
import time

pid, terminal = pty.fork()
if pid == 0:
    ready, tell = os.pipe()
    subprocess.Popen(["pkttyagent", "--process", str(os.getpid()), "--notify-fd", str(tell)], pass_fds=[tell])
    os.close(tell)
    os.read(ready, 1)
    os.execvp(sys.argv[2], sys.argv[2:])
shown, asked = b"", 0
try:
    while chunk := os.read(terminal, 1024):
        shown += chunk
        if shown.count(b"Password:") > asked:
            asked += 1
            # The agent turns echo off after it has asked, and that discards what was typed before.
            while termios.tcgetattr(terminal)[3] & termios.ECHO:
                time.sleep(0.01)
            os.write(terminal, sys.argv[1].encode() + b"\n")
except OSError:  # The command has ended.
    pass
print(shown.decode(errors="replace"))
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
