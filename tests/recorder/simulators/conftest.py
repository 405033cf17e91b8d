import asyncio
import gzip
import importlib
import json
from contextlib import AsyncExitStack
from decimal import Decimal

import aiohttp
import pytest


class Client:
    """The least that can talk to a simulator."""

    def __init__(self, sim, http):
        self.sim = sim
        self.http = http

    async def connect(self, path="", **options):
        return await self.http.ws_connect(self.sim.settings()["ws_url"] + path, **options)

    async def request(self, path, method="GET", **options):
        async with self.http.request(method, self.sim.settings()["rest_url"] + path, **options) as reply:
            await reply.read()
            return reply

    async def get(self, path, headers=None, **params):
        return self.parse(await (await self.request(path, params=params, headers=headers)).text())

    @staticmethod
    def parse(data):
        return json.loads(gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data, parse_float=Decimal)

    async def read(self, socket, wanted=lambda _: True):
        """The next message that is wanted."""
        async with asyncio.timeout(5):
            while not wanted(message := self.parse((await socket.receive()).data)):
                pass
        return message

    async def drain(self, socket, seconds=0.15):
        """The messages that arrive within a while, or until the socket ends."""
        messages = []
        try:
            async with asyncio.timeout(seconds):
                async for frame in socket:
                    if frame.type in (aiohttp.WSMsgType.TEXT, aiohttp.WSMsgType.BINARY):
                        messages.append(self.parse(frame.data))
        except TimeoutError:
            pass
        return messages

    async def until(self, condition):
        async with asyncio.timeout(5):
            while not condition():
                await asyncio.sleep(0.005)


@pytest.fixture
async def serve():
    """Starts a venue's simulator with a fast market, and gives a client of it."""
    async with AsyncExitStack() as stack:

        async def start(venue, *symbols, **options):
            simulator = importlib.import_module(f"recorder.simulators.{venue}").Simulator
            sim = await stack.enter_async_context(
                simulator(step=0.01, ticker_interval=0.03, symbols=symbols, **options)
            )
            return Client(sim, await stack.enter_async_context(aiohttp.ClientSession()))

        yield start
