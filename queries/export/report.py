"""`report.html`: the day at a glance, in one file that needs no network."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

from markupsafe import Markup
from plotly.offline import get_plotlyjs

from queries.export import pages, sql
from queries.export.day import Day

NAME = "report.html"

_POINTS = 50_000
"""Steps in all the markets' charts together. With more markets, a step gets longer."""
_BARS = 300
"""Steps across one chart, beyond which a candle is too thin to read."""
_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 240)
_GAPS = 10_000
_SERIES = ("minute", "open", "high", "low", "close", "mid", "volume", "buy_volume", "spread")


def write(day: Day, now: datetime, path: Path) -> None:
    step, markets = _step(day), _markets(day)
    for venue, symbol, *series in _series(day, step):
        columns = ([_rounded(value) for value in values] for values in series)
        markets[venue, symbol]["series"] = dict(zip(_SERIES, columns, strict=True))
    _add_streams(day, markets, now)
    rows = Counter[str]()
    for source, count in day.sources.items():
        rows[source.table] += count
    channels = day.rows("SELECT venue, channel, avg(share) FROM day_coverage GROUP BY ALL ORDER BY ALL")
    shares = [share for (share,) in day.rows("SELECT share FROM day_coverage")]
    unrepaired = sum(not gap.is_repaired for gap in day.gaps)
    pages.render(
        NAME,
        path,
        day=day,
        now=now,
        rows=rows,
        coverage=sum(shares) / len(shares) if shares else None,
        unrepaired=unrepaired,
        most_gaps=_GAPS,
        venues=len({venue for venue, _ in markets}),
        data={"start": day.start_us // 1000, "step": step, "markets": [*markets.values()], "channels": [*channels]},
        plotly=Markup(get_plotlyjs()),
    )


def _markets(day: Day) -> dict[tuple[str, str], dict[str, Any]]:
    names = ("venue", "symbol", "kind", "quote", "change", "trades", "quote_volume", "spread_bps", "coverage", "gaps")
    prices = ("open", "high", "low", "close")
    rows = day.rows(f"""
        SELECT {", ".join((*names, *map(sql.number, prices)))} FROM day_markets
        ORDER BY quote_volume DESC NULLS LAST, venue, symbol""")
    return {row[:2]: dict(zip(names + prices, row, strict=True), series=None, streams=[]) for row in rows}


def _step(day: Day) -> int:
    [(minutes,)] = day.rows("SELECT coalesce(max(minute) - min(minute), 0) FROM day_minutes")
    for step in _STEPS:
        [(points,)] = day.rows("SELECT count(DISTINCT (venue, symbol, minute // ?)) FROM day_minutes", step)
        if points <= _POINTS and minutes < step * _BARS:
            break
    return step


def _series(day: Day, step: int) -> Iterator[tuple[Any, ...]]:
    return day.rows(f"""
        SELECT venue, symbol, {", ".join(f"list({name} ORDER BY minute)" for name in _SERIES)}
        FROM (
            SELECT venue, symbol, min(minute) % 1440 // {step} * {step} AS minute,
                arg_min(open, m.minute) AS open, max(high) AS high, min(low) AS low, arg_max(close, m.minute) AS close,
                if(count(close) = 0, arg_max(mid, m.minute), NULL) AS mid,
                sum(volume) AS volume, sum(buy_volume) AS buy_volume,
                round(sum(spread_bps * quotes) / sum(quotes), 4) AS spread
            FROM day_minutes AS m GROUP BY venue, symbol, m.minute // {step}
        )
        GROUP BY ALL""")


def _rounded(value: Decimal | float | None) -> float | None:
    """Ten digits are more than a chart can show."""
    if value is None:
        return None
    rounded = float(f"{value:.10g}")
    return int(rounded) if rounded.is_integer() else rounded


def _add_streams(day: Day, markets: dict[tuple[str, str], dict[str, Any]], now: datetime) -> None:
    """Each stream's share of the day, with its subscriptions and gaps in milliseconds since midnight."""
    stream = "venue, symbol, concat_ws(' ', channel, period)"
    end = min(day.end, max(now, day.start))
    cut = f"""
        (greatest(epoch_us(start_ts), {day.start_us}) - {day.start_us}) // 1000 AS first,
        greatest(first, (epoch_us(least(end_ts, TIMESTAMPTZ '{end}')) - {day.start_us}) // 1000) AS last"""
    longest = f"ORDER BY is_repaired, last - first DESC LIMIT {_GAPS}"
    spans, gaps = defaultdict(list), defaultdict(list)
    for row in day.rows(f"SELECT {stream}, {cut} FROM day_subscriptions"):
        spans[row[:3]].append(row[3:])
    for row in day.rows(f"SELECT {stream}, {cut}, reason, is_repaired FROM day_gaps {longest}"):
        gaps[row[:3]].append(row[3:])
    shares = {row[:3]: row[3] for row in day.rows(f"SELECT {stream}, share FROM day_coverage")}
    for key in sorted({*spans, *gaps}):
        if key[:2] in markets:
            described = {"name": key[2], "share": shares.get(key), "spans": spans[key], "gaps": gaps[key]}
            markets[key[:2]]["streams"].append(described)
