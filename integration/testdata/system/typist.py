"""Usage: typist.py QUESTION ANSWER... -- COMMAND...

Runs a command on a terminal, answers each question once it appears, and prints all that the terminal
showed. The answer #NAME is the number at the start of the line that lists NAME."""
import os
import pty
import re
import sys

end = sys.argv.index("--")
dialogue = list(zip(sys.argv[1:end:2], sys.argv[2:end:2]))
pid, terminal = pty.fork()
if pid == 0:
    os.execvp(sys.argv[end + 1], sys.argv[end + 1:])
shown, answered = b"", 0
try:
    while chunk := os.read(terminal, 1024):
        shown += chunk
        if dialogue and dialogue[0][0].encode() in shown[answered:]:
            answer, answered = dialogue.pop(0)[1].encode(), len(shown)
            if answer.startswith(b"#"):
                answer = re.search(rb'(\d+) +\d+%.*"' + answer[1:] + b'"', shown)[1]
            os.write(terminal, answer + b"\n")
except OSError:  # The command has ended.
    pass
print(shown.decode(errors="replace").replace("\r", ""), end="")
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
