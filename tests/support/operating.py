"""What tests of running the recorder need: its listener, a stand-in for systemd, and Debian's tools."""

import asyncio
import json
import os
import shutil
import socket
import uuid
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pytest

from tests.support.recorder import eventually

MONITOR = {"listen": "127.0.0.1:0"}


def tool(name):
    """The path of a program that the test cannot do without."""
    path = shutil.which(name)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def closed_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Listener:
    """The recorder's HTTP side."""

    def __init__(self, url):
        self.url = url

    @classmethod
    async def of(cls, recorder):
        lines = await eventually(lambda: recorder.log("serving the status page"), explain=recorder.log_path.read_text)
        return cls(lines[-1]["url"])

    def fetch(self, route, method="GET"):
        try:
            with urlopen(Request(self.url + route, method=method), timeout=60) as response:
                return response.status, response.read().decode()
        except HTTPError as error:
            with error:
                return error.code, error.read().decode()

    async def get(self, route, method="GET"):
        return await asyncio.to_thread(self.fetch, route, method)

    async def until_health(self, code, reason=""):
        def holds():
            status, body = self.fetch("healthz")
            return status == code and reason in body and json.loads(body)

        return await eventually(holds, explain=lambda: self.fetch("healthz"))

    async def until_live(self, count=None):
        """Waits until every stream is live, and there are `count` of them."""

        def holds():
            states = [stream["state"] for stream in json.loads(self.fetch("page/status")[1])["streams"]]
            return set(states) == {"live"} and count in (None, len(states))

        await eventually(holds, explain=lambda: self.fetch("page/status"))


class NotifySocket(asyncio.DatagramProtocol):
    """Takes the place of systemd's socket. `heard` holds each assignment, such as READY=1."""

    def __init__(self):
        self.address, self.heard = f"@ticklake-test-{uuid.uuid4().hex}", []

    async def __aenter__(self):
        bound = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        bound.bind("\0" + self.address[1:])
        self._transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, sock=bound)
        return self

    async def __aexit__(self, *exception):
        self._transport.close()

    def datagram_received(self, data, address):
        self.heard += data.decode().splitlines()

    async def until_next(self, assignment):
        before = self.heard.count(assignment)
        await eventually(lambda: self.heard.count(assignment) > before, explain=lambda: self.heard)
