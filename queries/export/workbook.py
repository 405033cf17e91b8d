"""`summary.xlsx`: the day per market and per minute."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from queries.export.day import Day, among

NAME = "summary.xlsx"
SHEET_ROWS = 1_048_575
"""Excel's limit, less the header."""

_MINUTE, _INSTANT, _COUNT, _SHARE = "yyyy-mm-dd hh:mm", "yyyy-mm-dd hh:mm:ss.000", "#,##0", "0.00%"


class Heading(NamedTuple):
    name: str
    description: str
    format: str = "General"
    width: int = 14
    sql: str | None = None


class Sheet(NamedTuple):
    name: str
    description: str
    table: str
    order: str
    headings: tuple[Heading, ...]


def _excel_time(micros: str) -> str:
    """Excel counts days, and its day 25,569 is the first of 1970."""
    return f"25569 + {micros} / 86400e6"


_MARKET = (Heading("venue", "The venue.", width=16), Heading("symbol", "The venue's own spelling.", width=16))
_TRADING = (
    Heading("open", "First trade price."),
    Heading("high", "Highest trade price."),
    Heading("low", "Lowest trade price."),
    Heading("close", "Last trade price."),
    Heading("trades", "Number of trades.", _COUNT, 10),
    Heading("volume", "Traded size: base coin for spot, contracts for derivatives.", width=16),
    Heading("buy_volume", "The part of the volume in which the taker bought.", width=16),
)
_VWAP = Heading("vwap", "Mean trade price, weighted by the amount of the base asset.")
_SPREAD = Heading("spread_bps", "Mean spread of the quotes outside gaps, in basis points of the mid price.", "0.00")
SHEETS = (
    Sheet(
        "Daily",
        "One row per market.",
        "day_markets",
        "venue, symbol",
        (
            *_MARKET,
            Heading("kind", "Spot, linear, inverse, option or cfd.", width=9),
            *_TRADING,
            _VWAP,
            Heading("change", "From open to close.", _SHARE, 10),
            Heading("quote_volume", "Traded value in the quote currency.", "#,##0.00", 20),
            Heading("quote", "The quote currency.", width=9),
            _SPREAD,
            Heading("coverage", "The share of the day that the market's least complete stream covers.", _SHARE, 12),
            Heading("gaps", "Number of unrepaired gaps.", _COUNT, 8),
        ),
    ),
    Sheet(
        "Minutes",
        "One row per market and minute that has a trade or a quote.",
        "day_minutes",
        "venue, symbol, minute",
        (
            *_MARKET,
            Heading("minute", "Its start, in UTC.", _MINUTE, 18, _excel_time("minute * 60e6")),
            *_TRADING,
            _VWAP,
            _SPREAD,
        ),
    ),
    Sheet(
        "Gaps",
        "The stretches in which data may be missing or wrong.",
        "day_gaps",
        "venue, symbol, channel, period, start_ts",
        (
            *_MARKET,
            Heading("channel", "The stream."),
            Heading("period", "The candle period.", width=9),
            Heading("start", "First instant in doubt, in UTC.", _INSTANT, 24, _excel_time("epoch_us(start_ts)")),
            Heading("end", "Empty if the gap was still open.", _INSTANT, 24, _excel_time("epoch_us(end_ts)")),
            Heading("reason", "What opened the gap."),
            Heading("is_repaired", "Nothing is missing after all."),
        ),
    ),
)


def write(day: Day, path: Path) -> int:
    """Returns the number of rows of figures."""
    book = xlsxwriter.Workbook(path, {"constant_memory": True, "tmpdir": path.parent, "use_zip64": True})
    about, bold = book.add_worksheet("About"), book.add_format({"bold": True})
    requests = [request for request in day.requests if "xlsx" in request.formats]
    wanted = among(market for market in day.markets if any(request.has_market(*market) for request in requests))
    lines, total = _preface(day), 0
    for sheet in SHEETS:
        [(count,)] = day.rows(f"SELECT count(*) FROM {sheet.table} WHERE {wanted}")
        cells = ", ".join(heading.sql or f'"{heading.name}"' for heading in sheet.headings)
        rows = day.rows(f"SELECT {cells} FROM {sheet.table} WHERE {wanted} ORDER BY {sheet.order}")
        names = [sheet.name, *(f"{sheet.name} {number}" for number in range(2, -(-count // SHEET_ROWS) + 1))]
        for name in names:
            _fill(book, name, sheet.headings, islice(rows, SHEET_ROWS))
        lines += [("", ""), (sheet.name, f"{sheet.description} Rows: {count:,}.")]
        if len(names) > 1:
            lines.append(("", f"A sheet holds {SHEET_ROWS:,} rows, so they continue on {', '.join(names[1:])}."))
        lines += [("", f"{heading.name}: {heading.description}") for heading in sheet.headings]
        total += count
    about.set_column(0, 0, 18)
    about.set_column(1, 1, 110)
    about.hide_gridlines(2)
    for number, (title, text) in enumerate(lines):
        about.write_string(number, 0, title, bold)
        about.write_string(number, 1, text)
    try:
        book.close()
    except FileCreateError as error:
        raise error.args[0] from None  # the OSError that it wraps
    return total


def _preface(day: Day) -> list[tuple[str, str]]:
    lines = [("Market data", f"{day.date}, from midnight to midnight UTC")]
    if day.is_simulated:
        lines.append(("Simulated", "This data comes from simulated venues. None of it is real."))
    if not day.is_finished:
        lines.append(("Unfinished", "The day had not ended when this was written."))
    return [
        *lines,
        ("Precision", "Excel keeps 15 digits of a number. The Parquet and CSV exports keep all of them."),
        ("Candles", "Where a market has no trades, its prices and volume come from its shortest candles."),
    ]


def _fill(book: Any, name: str, headings: tuple[Heading, ...], rows: Iterable[tuple[Any, ...]]) -> None:
    sheet, header = book.add_worksheet(name), book.add_format({"bold": True, "bottom": 1, "bg_color": "#E8EDF4"})
    formats = [book.add_format({"num_format": heading.format}) for heading in headings]
    for column, heading in enumerate(headings):
        sheet.set_column(column, column, heading.width)
        sheet.write_string(0, column, heading.name, header)
    number = 0
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row):
            if isinstance(value, str):
                _write_text(sheet, number, column, value)
            elif isinstance(value, bool):
                sheet.write_boolean(number, column, value)
            elif value is not None:
                sheet.write_number(number, column, value, formats[column])
    sheet.freeze_panes(1, 2)
    sheet.autofilter(0, 0, number, len(headings) - 1)


def _write_text(sheet: Any, row: int, column: int, text: str) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take this for its own markup
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    else:
        sheet.write_string(row, column, text)
