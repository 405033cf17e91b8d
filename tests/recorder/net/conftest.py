from contextlib import AsyncExitStack

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from recorder import config
from recorder.net.limiter import LIVE_SHARE
from recorder.net.rest import Rest
from recorder.venues import collector_class


@pytest.fixture
async def client(store):
    """Makes a client of a venue whose every request, handshakes included, goes to one handler."""

    async def make(handler, protocol="moonxbt", **table):
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", handler)
        server = await stack.enter_async_context(TestServer(app))
        table |= {"rest_url": f"http://127.0.0.1:{server.port}", "ws_url": f"ws://127.0.0.1:{server.port}"}
        rest = Rest(collector_class(protocol)(config.venue(protocol, table)), LIVE_SHARE, store)
        stack.push_async_callback(rest.close)
        return rest

    async with AsyncExitStack() as stack:
        yield make
