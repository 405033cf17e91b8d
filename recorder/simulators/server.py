"""A venue's port: it serves HTTP and sockets, keeps the heartbeat, and breaks connections on demand."""

import asyncio
import time
from abc import abstractmethod
from itertools import cycle

from aiohttp import WSMessage, WSMsgType, hdrs, web

from recorder.simulators.connection import Connection, Frame
from recorder.simulators.limits import SocketLimits
from recorder.simulators.rest import RestServer
from recorder.simulators.wire import Call, Refusal, encode

HOST = "127.0.0.1"
JUNK: tuple[str | bytes, ...] = (
    "not json",
    '{"cut":[1,',
    b"\x1f\x8b\x08 not gzip",
    "[1,2,3]",
    b"\xff\xfe\x00",
)


class Server(RestServer):
    socket_paths: tuple[str, ...] = ()
    limits = SocketLimits()
    answers_pings = True
    client_keeps_alive = False
    """Whether the client must show life unprompted, rather than answer the server's pings."""

    def __init__(self, **rest_options: float) -> None:
        super().__init__(**rest_options)
        self.port = 0
        """Chosen by the first `start`, and kept, so a venue that is stopped can come back."""
        self.connections = 0
        """How many sockets have been accepted in all."""
        self.clients: list[Connection] = []
        """The sockets that are open now."""
        self._runner: web.AppRunner | None = None
        self._junk = cycle(JUNK)

    @property
    def address(self) -> str:
        if not self.port:
            raise RuntimeError("the simulator has no address until it is started")
        return f"{HOST}:{self.port}"

    async def start(self) -> None:
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", self._serve)
        self._runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=1)
        await self._runner.setup()
        await web.TCPSite(self._runner, HOST, self.port).start()
        self.port = self._runner.addresses[0][1]

    async def stop(self) -> None:
        if self._runner is not None:
            for site in self._runner.sites:
                await site.stop()
            await self.disconnect()
            await self._runner.cleanup()
            self._runner = None

    async def disconnect(self) -> None:
        """Cut every connection, with no closing handshake."""
        for client in self.clients:
            client.abort()
        if self._runner is not None and self._runner.server is not None:
            for handler in self._runner.server.connections:
                if handler.transport is not None:
                    handler.transport.abort()
        while any(client.is_closing for client in self.clients):
            await asyncio.sleep(0.001)

    def stall(self, seconds: float) -> None:
        """The sockets that are open now say nothing for a while, pongs included. What they miss is lost."""
        for client in self.clients:
            client.stalled_until = time.monotonic() + seconds

    async def send_junk(self, payload: str | bytes | None = None) -> None:
        """Send every client a text or binary frame: by default, the next of several unreadable ones."""
        junk = next(self._junk) if payload is None else payload
        for client in self.clients:
            client.send_frame((WSMsgType.TEXT, junk.encode()) if isinstance(junk, str) else (WSMsgType.BINARY, junk))
        await asyncio.sleep(0)

    @abstractmethod
    def receive(self, client: Connection, data: str | bytes) -> None:
        """Act on a client's frame."""

    def admit(self, client: Connection) -> None:
        """Look at a handshake, and raise `Refusal` to turn it down."""

    def frame(self, payload: object) -> Frame:
        return WSMsgType.TEXT, encode(payload)

    def ping(self, client: Connection) -> None:
        client.send_frame((WSMsgType.PING, b"%d" % self.now_ns()))

    def receive_control(self, client: Connection, kind: WSMsgType) -> None:
        """Note a ping or pong of the WebSocket protocol itself."""
        if kind is WSMsgType.PONG:
            self.heard_from(client)

    def heard_from(self, client: Connection) -> None:
        """The client has given the sign of life that this venue asks for."""
        client.waiting_since = time.monotonic() if self.client_keeps_alive else None

    def keep_house(self) -> None:
        """Ping the clients that are due, and cut those that are too quiet or too old."""
        now = time.monotonic()
        for client in self.clients:
            if client.is_closing:
                continue
            if client.is_stalled:
                self.heard_from(client)  # the silence is ours, so the client is not blamed for it
            elif now - client.opened >= self.limits.lifetime:
                client.close()
            elif client.waiting_since is not None and now - client.waiting_since > self.limits.patience:
                self.violations.append(f"no heartbeat for {self.limits.patience:g} s")
                client.abort()
            elif now - client.pinged >= self.limits.ping_interval:
                client.pinged, client.waiting_since = now, client.waiting_since or now
                self.ping(client)

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        if self.refusing:
            self.turned_away += 1
            return web.Response(status=503, text="Service Unavailable")
        if request.headers.get(hdrs.UPGRADE, "").lower() != "websocket":
            return await self.serve_request(request)
        if request.path not in self.socket_paths:
            return web.Response(status=404, text="Not Found")
        client = Connection(request, self.limits, self.frame)
        try:
            if len(self.clients) >= self.limits.connections:
                self.violations.append(f"more than {self.limits.connections} connections")
                raise Refusal("limited", "too many connections")
            self.admit(client)
        except Refusal as refusal:
            status, body = self.error(Call(request.path, {}), refusal)
            return web.Response(status=max(status, 400), body=encode(body), content_type="application/json")
        await self._converse(client)
        return client.socket

    async def _converse(self, client: Connection) -> None:
        await client.socket.prepare(client.request)
        self.connections += 1
        self.clients.append(client)
        self.heard_from(client)
        writer = asyncio.create_task(client.write(self.sent))
        try:
            async for frame in client.socket:
                self._take(client, frame)
            if client.is_closing:
                await asyncio.wait([writer], timeout=1)  # let it finish the closing handshake
        finally:
            self.clients.remove(client)
            writer.cancel()

    def _take(self, client: Connection, frame: WSMessage) -> None:
        if client.is_closing or frame.type is WSMsgType.ERROR:
            return
        if client.messages.spend(1, time.monotonic()):
            self.violations.append(f"more than {client.messages.limit} messages a second on one connection")
            client.close()
        elif frame.type in (WSMsgType.TEXT, WSMsgType.BINARY):
            self.receive(client, frame.data)
        else:
            if frame.type is WSMsgType.PING and self.answers_pings:
                client.send_frame((WSMsgType.PONG, bytes(frame.data)))
            self.receive_control(client, frame.type)
