"""Tells systemd how the recorder is doing, as described in sd_notify(3). Without systemd it does nothing."""

import os
import socket
from contextlib import suppress


def notify(**fields: object) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    message = "\n".join(f"{name}={' '.join(str(value).split())}" for name, value in fields.items())
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
        connection.setblocking(False)
        connection.sendto(message.encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address)
