"""The `Socket` of the `fast` extra, on picows, which parses frames in C."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import picows
from picows import WSCloseCode, WSFrame, WSMsgType, WSTransport

from normalizers.records import MAX_FRAME
from recorder.net import transport
from recorder.net.transport import NetworkError

_TEXT, _BINARY = WSMsgType.TEXT, WSMsgType.BINARY


class _Socket(picows.WSListener):
    _transport: WSTransport

    def __init__(self, on_frame: Callable[[bytes], None]) -> None:
        self.on_frame = on_frame
        self._heard = False
        self._fragments = bytearray()
        self._cause = "the connection was cut"

    def on_ws_connected(self, transport: WSTransport) -> None:
        self._transport = transport

    def on_ws_frame(self, transport: WSTransport, frame: WSFrame) -> None:
        self._heard, kind = True, frame.msg_type
        if (kind is _TEXT or kind is _BINARY) and frame.fin:
            self.on_frame(frame.get_payload_as_bytes())
        elif kind is WSMsgType.PING:
            transport.send_pong(frame.get_payload_as_bytes())
        elif kind is WSMsgType.CLOSE:
            self._cause = f"closed by the venue: {frame.get_close_code().value} {frame.get_close_message()!r}"
            transport.send_close(WSCloseCode.OK)
            transport.disconnect()
        elif kind is not WSMsgType.PONG:
            self._add_fragment(frame)

    def take_heard(self) -> bool:
        heard, self._heard = self._heard, False
        return heard

    def send(self, text: str) -> None:
        self._transport.send(_TEXT, text.encode())

    def ping(self) -> None:
        self._transport.send_ping()

    async def closed(self) -> str:
        try:
            await self._transport.wait_disconnected()
        except picows.WSProtocolError as error:
            return transport.TOO_LARGE if error.code == WSCloseCode.MESSAGE_TOO_BIG else str(error)
        return self._cause

    async def close(self) -> None:
        try:
            self._transport.send_close(WSCloseCode.OK)
            with suppress(TimeoutError):  # frames keep arriving until the venue answers
                await asyncio.wait_for(self.closed(), 1)
        finally:
            self._transport.disconnect(graceful=False)

    def _add_fragment(self, frame: WSFrame) -> None:
        if self._cause == transport.TOO_LARGE or len(self._fragments) + frame.payload_size > MAX_FRAME:
            self._cause = transport.TOO_LARGE
            self._transport.disconnect(graceful=False)
            return
        self._fragments += frame.get_payload_as_memoryview()
        if frame.fin:
            self.on_frame(bytes(self._fragments))
            self._fragments.clear()


async def connect(url: str, on_frame: Callable[[bytes], None]) -> transport.Socket:
    socket = _Socket(on_frame)
    try:
        async with asyncio.timeout(transport.OPEN_TIMEOUT):
            connection, _ = await picows.ws_connect(
                lambda: socket,
                url,
                ssl_context=transport.tls() if url.startswith("wss:") else None,
                proxy=transport.proxy_for(url),
                extra_headers={"User-Agent": transport.USER_AGENT},
                max_frame_size=MAX_FRAME,
                websocket_handshake_timeout=transport.OPEN_TIMEOUT,
                enable_auto_pong=False,  # a ping is a sign of life, so it must be seen
            )
    except Exception as error:  # the proxy's library has errors of its own
        if isinstance(error, picows.WSInvalidStatusError) and (reply := error.response) is not None:
            raise transport.HandshakeError(
                int(reply.status), dict(reply.headers), bytes(error.raw_body or b"")
            ) from None
        raise NetworkError(transport.describe(error)) from None
    transport.watch_for_a_dead_peer(connection.underlying_transport.get_extra_info("socket"))
    return socket
