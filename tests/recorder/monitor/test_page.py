"""The status page of a real recorder, in headless Chromium."""

import asyncio
import json
import re
from decimal import Decimal

from playwright.async_api import async_playwright, expect

from tests.support.operating import MONITOR, Listener, tool
from tests.support.recorder import simulator

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
ODD = "<b>'&USDT"

expect.set_options(timeout=60_000)


async def test_the_page_shows_streams_gaps_candles_and_the_book_with_nothing_from_elsewhere(recorder):
    chromium, requests, errors = tool("chromium"), [], []
    async with simulator("phemex", symbols=["BTCUSDT", ODD]) as sim, async_playwright() as playwright:
        sim.refuse(ODD)
        recorder.configure({"phemex": (sim, {"channels": ["trades", "book", "candles"]})}, monitor=MONITOR)
        await recorder.start()
        http = await Listener.of(recorder)
        browser = await playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        page = await browser.new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
        page.on("pageerror", errors.append)
        await http.until_health(503, "refused")
        await recorder.until("SELECT count(*) FROM gaps")
        await page.goto(http.url)

        good, odd = (page.locator("#streams tbody", has_text=symbol) for symbol in ("BTCUSDT", ODD))
        await expect(good.locator(".state")).to_have_text(["live"] * 3)
        await expect(good.locator("tr", has_text="book").locator("td").nth(2)).to_have_text(re.compile(r"[1-9]"))
        await expect(good.locator("i.recorded")).to_have_count(3)
        await expect(odd.locator(".state")).to_have_text(["refused"] * 3)
        await expect(odd.locator("i.gap").first).to_have_attribute("title", re.compile("Gap: refused"))
        await expect(page.locator("#problems")).to_contain_text(f"{ODD} book")
        await expect(page.locator("#simulated")).to_be_hidden()

        sim.pause()
        await asyncio.sleep(0.2)
        await expect(page.locator("#candles .boxlayer path").first).to_be_attached()
        bids, asks = sim.book("BTCUSDT")
        async with asyncio.timeout(60):
            while await ladder(page) != ([*map(tuple, bids[:12])], [*map(tuple, asks[:12])]):
                await asyncio.sleep(0.3)

        await odd.get_by_role("link").click()
        await expect(page.locator("#market-name")).to_have_text(f"{ODD}phemex")
        await expect(page.locator("#book-note")).to_have_text(re.compile("No book is shown during a gap"))
        await expect(page.locator("b")).to_have_count(0)
        await page.get_by_role("searchbox").fill("live BOOK")
        await expect(page.locator(".state")).to_have_count(1)
        assert errors == []

        await recorder.stop()
        await expect(page.locator("#health")).to_have_text("Unreachable")
        last = json.loads((recorder.data / "state/status.json").read_text())
        await page.route("**/page/status?", lambda route: route.fulfill(json=last | {"is_simulated": True}))
        await expect(page.locator("#simulated")).to_be_visible()
        await browser.close()
    assert [url for url in requests if not url.startswith(http.url)] == []


async def ladder(page):
    script = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    bids, asks = [await page.eval_on_selector_all(f"#book .{side} tbody tr", script) for side in ("bid", "ask")]
    return [(Decimal(price), Decimal(size)) for size, price in bids], [tuple(map(Decimal, ask)) for ask in asks]
