"""The listener behind `[monitor]`. It answers GET alone, and routes under /page/ serve only the page's own script."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from importlib.metadata import distribution
from pathlib import Path

import msgspec
import structlog
from aiohttp import web

from recorder.errors import TicklakeError
from recorder.monitor import metrics
from recorder.monitor.reader import Reader, ReaderError
from recorder.monitor.status import Status
from recorder.settings import MonitorSettings
from storage.store import Store

_PAGE = Path(__file__).with_name("page")
_HOURS = ("1", "24", "168", "720")
_HEADERS = {
    # plotly styles its charts inline.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:; "
    "style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}

log = structlog.get_logger()


class Server:
    def __init__(self, store: Store, status: Callable[[], Status]) -> None:
        self._status, self._reader = status, Reader(store)
        self._runner: web.AppRunner | None = None
        self._address: tuple[str, int] | None = None

    @property
    def url(self) -> str | None:
        if self._runner is None:
            return None
        host, port = self._runner.addresses[0][:2]
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"

    async def listen(self, settings: MonitorSettings | None) -> None:
        """Starts, moves or stops listening. If the new address cannot be had, the old one is kept."""
        old, new = self._address, None if settings is None else settings.address
        if new == old:
            return
        await self.close()  # first, because the two may share a port
        try:
            await self._open(new)
        except (OSError, UnicodeError) as error:
            await self._open(old)
            assert settings is not None
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else "no such host"
            raise TicklakeError(f"monitor.listen: cannot use {settings.listen} ({cause}). Choose another.") from None

    async def close(self) -> None:
        runner, self._runner, self._address = self._runner, None, None
        if runner is not None:
            await runner.cleanup()
        await self._reader.close()

    async def _open(self, address: tuple[str, int] | None) -> None:
        if address is None:
            return
        runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        try:
            await web.TCPSite(runner, *address).start()
        except BaseException:
            await runner.cleanup()
            raise
        self._runner, self._address = runner, address
        log.info("serving the status page", url=self.url)

    def _application(self) -> web.Application:
        files = {f"/page/{path.name}": path for path in _PAGE.iterdir()}
        files["/"] = files.pop("/page/index.html")
        files["/page/plotly.js"] = Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))
        application = web.Application()
        application.on_response_prepare.append(_add_headers)
        application.add_routes(
            [
                web.get("/healthz", self._health),
                web.get("/metrics", self._metrics),
                web.get("/page/status", self._current),
                web.get("/page/coverage", self._coverage),
                web.get("/page/market", self._market),
                *(web.get(route, _file(path)) for route, path in files.items()),
            ]
        )
        return application

    async def _health(self, request: web.Request) -> web.Response:
        reasons = [problem.message for problem in self._status().problems]
        return web.json_response({"is_healthy": not reasons, "reasons": reasons}, status=503 if reasons else 200)

    async def _metrics(self, request: web.Request) -> web.Response:
        text = await asyncio.to_thread(metrics.render, self._status())
        return web.Response(body=text, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _current(self, request: web.Request) -> web.Response:
        return web.Response(body=msgspec.json.encode(self._status()), content_type="application/json")

    async def _coverage(self, request: web.Request) -> web.Response:
        if (hours := request.query.get("hours")) not in _HOURS:
            raise web.HTTPBadRequest(text=f"hours must be one of {', '.join(_HOURS)}.")
        return await self._read("coverage", int(hours))

    async def _market(self, request: web.Request) -> web.Response:
        status, (venue, symbol, period) = self._status(), map(request.query.get, ("venue", "symbol", "period"))
        streams = [stream for stream in status.streams if (stream.venue, stream.symbol) == (venue, symbol)]
        if not streams or period not in (None, *(stream.period for stream in streams)):
            raise web.HTTPNotFound(text="That market is not being recorded.")
        offset = next(each.clock_offset for each in status.venues if each.name == venue)
        return await self._read("market", venue, symbol, period, offset)

    async def _read(self, question: str, *args: object) -> web.Response:
        try:
            return web.Response(body=await self._reader.ask(question, *args), content_type="application/json")
        except ReaderError as error:
            raise web.HTTPServiceUnavailable(text=str(error)) from None


def _file(path: Path) -> Callable[[web.Request], Awaitable[web.FileResponse]]:
    async def serve(request: web.Request) -> web.FileResponse:
        return web.FileResponse(path)

    return serve


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
