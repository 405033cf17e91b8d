import json
import re
from datetime import datetime

import openpyxl
import pytest

from queries.export import report, workbook
from storage.store import Store
from tests.queries.export.stores import NEXT_DAY, SECOND, candle, export, gap, put, quote, trade
from tests.support.operating import tool

MINUTE = 60 * SECOND


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    store = Store.create(tmp_path_factory.mktemp("summary"))
    trades = [
        trade(1, 110, 1, ord=1, side="sell"),
        trade(1, 100, 3),
        trade(MINUTE, 120, 1),
        trade(1, 50, 7, symbol="INV"),
    ]
    put(store, "trades", *trades)
    put(store, "quotes", quote(1, 99, 101), quote(2, 98, 102), quote(NEXT_DAY // 2, 1, 1000))
    put(store, "candles", candle(0, symbol="BARS"), candle(0, "5m", symbol="BARS", volume=99), candle(0))
    put(
        store,
        "instruments",
        {"ts": 0, "kind": "linear", "quote": "USDT", "contract_size": "0.1"},
        {"ts": 0, "kind": "inverse", "quote": "USD", "contract_size": 100, "symbol": "INV"},
    )
    put(store, "subscriptions", {"channel": "book", "start_ts": -5})
    put(store, "gaps", gap(NEXT_DAY // 2, NEXT_DAY * 3 // 4))
    return export(store, "xlsx")


def sheets(folder):
    return {sheet.title: [*sheet.values] for sheet in openpyxl.load_workbook(folder / "summary.xlsx")}


def test_the_workbook_sums_up_each_market_and_minute(folder):
    book = sheets(folder)
    bars, btc, inverse = book["Daily"][1:]
    assert btc[:10] == ("phemex", "BTC", "linear", 100, 120, 100, 120, 3, 5, 4)
    assert btc[10:] == pytest.approx((106, 0.2, 53, "USDT", 300, 0.75, 1))
    assert inverse[12:14] == (700, "USD")
    assert bars[3:9] == (1, 4, 1, 2, None, 9)
    assert [row[2:] for row in book["Minutes"] if row[1] == "BTC"] == [
        (datetime.fromisoformat("2026-03-29 00:00"), 100, 110, 100, 110, 2, 4, 3, 102.5, 300),
        (datetime.fromisoformat("2026-03-29 00:01"), 120, 120, 120, 120, 1, 1, 1, 120, None),
    ]
    assert [str(cell) for cell in book["Gaps"][1][4:]] == [
        "2026-03-29 12:00:00",
        "2026-03-29 18:00:00",
        "disconnect",
        "False",
    ]
    assert "Simulated" not in dict(book["About"])


def test_a_full_sheet_continues_on_the_next_and_the_workbook_says_so(store, monkeypatch):
    monkeypatch.setattr(workbook, "SHEET_ROWS", 2)
    put(store, "trades", *(trade(price * MINUTE, price) for price in range(1, 6)))
    book = sheets(export(store, "xlsx"))
    opens = {name: [row[3] for row in rows] for name, rows in book.items() if name.startswith("Minutes")}
    assert opens == {"Minutes": ["open", 1, 2], "Minutes 2": ["open", 3, 4], "Minutes 3": ["open", 5]}
    assert any("continue on Minutes 2, Minutes 3" in (text or "") for _, text in book["About"])


def test_a_symbol_is_text_in_the_workbook(odd_export, odd_symbols):
    cells = openpyxl.load_workbook(odd_export / "summary.xlsx")["Daily"]["B"][1:]
    assert {(cell.value, cell.data_type) for cell in cells} == {(symbol, "s") for symbol in odd_symbols}
    assert "Simulated" in dict(sheets(odd_export)["About"])


def test_charts_take_longer_steps_to_bound_the_size_of_the_report(store, monkeypatch):
    monkeypatch.setattr(report, "_POINTS", 3)
    put(store, "trades", *(trade(minute * MINUTE, 10 + minute) for minute in range(10)))
    page = (export(store, "csv") / "report.html").read_text()
    data = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
    series = data["markets"][0]["series"]
    assert (data["step"], series["open"], series["close"], series["volume"]) == (5, [10, 15], [14, 19], [5, 5])


def test_the_report_draws_offline_in_utc_and_shows_symbols_as_text(folder, odd_export, odd_symbols):
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"), args=quiet)
        page, problems = browser.new_page(offline=True, timezone_id="Asia/Tokyo"), []
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda line: line.type == "error" and problems.append(line.text))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or problems.append(request.url))

        page.goto((folder / "report.html").as_uri())
        page.locator("#markets td", has_text="BTC").click()
        traces = dict(page.evaluate("document.getElementById('chart').data.map(trace => [trace.name, trace])"))
        assert traces["Price"]["close"] == [110, 120]
        assert traces["Taker sells"]["y"] == [1, 0]
        assert traces["Spread"]["y"] == [300, None]
        assert traces["Gap"]["x"][:2] == ["2026-03-29T12:00:00.000", "2026-03-29T18:00:00.000"]
        assert "75.00%" in page.text_content("#coverage")
        assert "imulated" not in page.text_content("header")

        page.goto((odd_export / "report.html").as_uri())
        assert "None of it is real" in page.text_content("header")
        assert sorted(page.locator("#markets td:nth-child(2)").all_text_contents()) == sorted(odd_symbols)
        page.fill("#filter", "<B>")
        page.click("#markets td")
        assert page.text_content("#chosen") == "<b> on phemex"
        assert problems == []


def test_the_vwap_of_an_inverse_contract_is_quote_over_base(store):
    put(store, "trades", trade(1, 100, 600), trade(2, 300, 600))
    put(store, "instruments", {"ts": 0, "kind": "inverse", "contract_size": 1})
    book = sheets(export(store, "xlsx"))
    assert [dict(zip(*book[name], strict=True))["vwap"] for name in ("Daily", "Minutes")] == pytest.approx([150, 150])
