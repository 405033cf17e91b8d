"""The default `Socket`, on the websockets library."""

from collections.abc import Callable
from functools import partial
from typing import Any

from websockets.asyncio import client
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.frames import CloseCode, Frame, Opcode
from websockets.protocol import Event, State

from normalizers.records import MAX_FRAME
from recorder.net import transport
from recorder.net.transport import NetworkError

_MESSAGE = (Opcode.TEXT, Opcode.BINARY)


class _Connection(client.ClientConnection):
    """Takes frames from the protocol layer. The queue behind `recv()` would cost a third more per frame."""

    def __init__(self, on_frame: Callable[[bytes], None], *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.on_frame, self.heard = on_frame, False
        self._fragments: list[bytes] = []

    def process_event(self, event: Event) -> None:
        if type(event) is not Frame:
            super().process_event(event)
        elif event.fin and event.opcode in _MESSAGE:
            self.on_frame(bytes(event.data))
        elif event.opcode in _MESSAGE or event.opcode is Opcode.CONT:
            self._fragments.append(bytes(event.data))
            if event.fin:
                self.on_frame(b"".join(self._fragments))
                self._fragments.clear()

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        self.heard = True
        if self.protocol.parser_exc is not None:  # such as a frame over the limit, whose rest must not be awaited
            self.transport.abort()


class _Socket:
    def __init__(self, connection: _Connection) -> None:
        self._connection = connection

    @property
    def on_frame(self) -> Callable[[bytes], None]:
        return self._connection.on_frame

    @on_frame.setter
    def on_frame(self, callback: Callable[[bytes], None]) -> None:
        self._connection.on_frame = callback

    def take_heard(self) -> bool:
        heard, self._connection.heard = self._connection.heard, False
        return heard

    def send(self, text: str) -> None:
        self._write(self._connection.protocol.send_text, text.encode())

    def ping(self) -> None:
        self._write(self._connection.protocol.send_ping, b"")

    async def closed(self) -> str:
        await self._connection.wait_closed()
        sent = self._connection.protocol.close_sent
        if sent is not None and sent.code == CloseCode.MESSAGE_TOO_BIG:
            return transport.TOO_LARGE
        return str(self._connection.protocol.close_exc)

    async def close(self) -> None:
        try:
            await self._connection.close()
        finally:
            self._connection.transport.abort()

    def _write(self, send: Callable[[bytes], None], data: bytes) -> None:
        if self._connection.protocol.state is State.OPEN:
            send(data)
            self._connection.send_data()


async def connect(url: str, on_frame: Callable[[bytes], None]) -> transport.Socket:
    try:
        connection = await client.connect(
            url,
            create_connection=partial(_Connection, on_frame),  # type: ignore[arg-type]
            ssl=transport.tls() if url.startswith("wss:") else None,
            proxy=transport.proxy_for(url),
            user_agent_header=transport.USER_AGENT,
            compression=None,
            max_size=MAX_FRAME,
            open_timeout=transport.OPEN_TIMEOUT,
            close_timeout=1,
            ping_interval=None,
        )
    except InvalidStatus as error:
        reply = error.response
        raise transport.HandshakeError(reply.status_code, dict(reply.headers.raw_items()), bytes(reply.body)) from None
    except (OSError, TimeoutError, EOFError, ValueError, WebSocketException) as error:
        raise NetworkError(transport.describe(error)) from None
    assert isinstance(connection, _Connection)
    transport.watch_for_a_dead_peer(connection.transport.get_extra_info("socket"))
    return _Socket(connection)
