"""A contactless card on vpcd's first slot, which has no application."""
import socket

card = socket.create_connection(("127.0.0.1", 35963)).makefile("rwb")
while length := card.read(2):
    message = card.read(int.from_bytes(length, "big"))
    answer = bytes.fromhex("6a82" if len(message) > 1 else "3b80800101" if message == b"\x04" else "")
    if answer:
        card.write(len(answer).to_bytes(2, "big") + answer)
        card.flush()
