"""Turns a venue's settings and instruments into streams, and the topics and polls that carry them."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import msgspec
import structlog
from msgspec.structs import replace

from normalizers.records import StreamId
from normalizers.values import Instrument
from recorder.collectors.base import Collector, Poll, Topic
from recorder.errors import UsageError, suggest
from recorder.net.limiter import POLL_SHARE
from recorder.settings import VenueSettings

log = structlog.get_logger()


@dataclass
class Plan:
    streams: dict[StreamId, float] = field(default_factory=dict)
    """With the seconds of silence that make each stale, or 0."""
    topics: dict[Topic, list[StreamId]] = field(default_factory=dict)
    polls: dict[bytes, Poll] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    """The configured symbols that match nothing, and why. The others are recorded all the same."""


def make(
    collector: Collector,
    instruments: Mapping[str, Instrument],
    recording: Collection[str] = (),
    *,
    may_trim: bool = False,
) -> Plan:
    """A pattern keeps a symbol that is `recording` through a halt.

    More than the venue allows is a `UsageError` or, with `may_trim`, a problem of a plan for what fits.
    """
    settings, plan = collector.settings, Plan()
    symbols: dict[str, None] = {}
    named = set()
    for wanted in settings.symbols:
        try:
            matches = _match(wanted, instruments, recording)
            symbols |= dict.fromkeys(matches)
            if not _is_pattern(wanted, instruments):
                named.add(matches[0])
                _check_carried(collector, instruments[matches[0]])
        except UsageError as error:
            plan.problems.append(f"venues.{settings.name}.symbols: {error}")
    ranked = sorted(symbols, key=lambda symbol: (symbol not in named, symbol not in recording))
    needs = {symbol: _topics(collector, instruments[symbol]) for symbol in ranked}
    try:
        _check_fit(collector, _by_route(set[Topic]().union(*needs.values())))
    except UsageError as error:
        if not may_trim:
            raise
        left_out = _beyond_limits(collector, needs)
        plan.problems.append(f"{error} Until then {len(left_out)} symbols are left out, such as {left_out[0]}.")
        symbols = {symbol: None for symbol in symbols if symbol not in left_out}
    polls: dict[bytes, tuple[Poll, list[StreamId]]] = {}
    for stream in (stream for symbol in symbols for stream in _streams(settings, symbol)):
        instrument = instruments[stream.symbol]
        if topics := collector.topics(stream, instrument):
            default = collector.stale_after.get(stream.channel, 0)
            plan.streams[stream] = default and (settings.stale_after or default)
        for topic in topics:
            plan.topics.setdefault(topic, []).append(stream)
        for poll in collector.polls(stream, instrument):
            polls.setdefault(msgspec.json.encode(poll), (poll, []))[1].append(stream)
    shared = [Poll(replace(poll.request, streams=tuple(streams)), poll.interval) for poll, streams in polls.values()]
    if (plan.streams or shared) and (clock := collector.clock()) is not None:
        shared.insert(0, clock)
    for poll in _within_limits(collector, shared):
        plan.polls[msgspec.json.encode(poll)] = poll
        stale_after = settings.stale_after or max(30, 5 * poll.interval)
        for stream in poll.request.streams:
            plan.streams.setdefault(stream, max(stale_after, 2 * poll.interval))
    return plan


def check_before_connecting(collector: Collector) -> None:
    """Refuses settings that cannot work, whatever the instruments turn out to be."""
    settings = collector.settings
    for key in ("symbols", "channels"):
        if not getattr(settings, key):
            raise UsageError(f"venues.{settings.name}.{key} is empty, so there is nothing to record.")
    if not list(_streams(settings, "")):
        raise UsageError(f"venues.{settings.name}.candle_periods is empty, so there is nothing to record.")
    streams = [stream for symbol in settings.symbols for stream in _streams(settings, symbol)]
    _check_fit(collector, [sum(stream.channel not in collector.shared_channels for stream in streams)], "at least ")


def find_symbol(wanted: str, instruments: Mapping[str, Instrument]) -> Instrument:
    """The instrument with this symbol, in another case if only one matches."""
    matches = [wanted] if wanted in instruments else [s for s in instruments if s.lower() == wanted.lower()]
    if len(matches) > 1:
        raise UsageError(f"{wanted!r} could be {' or '.join(matches)}, which are different markets. Write one exactly.")
    if not matches:
        raise UsageError(f"the venue has no symbol {wanted!r}. {suggest(wanted, instruments)}".strip())
    return instruments[matches[0]]


def _is_pattern(wanted: str, instruments: Mapping[str, Instrument]) -> bool:
    return wanted not in instruments and bool({"*", "?"} & set(wanted))


def _match(wanted: str, instruments: Mapping[str, Instrument], recording: Collection[str]) -> list[str]:
    if not _is_pattern(wanted, instruments):
        instrument = find_symbol(wanted, instruments)
        if instrument.status == "delisted":
            raise UsageError(f"{instrument.symbol} is delisted.")
        return [instrument.symbol]
    pattern = wanted.replace("[", "[[]")
    listed = [
        symbol
        for symbol, instrument in instruments.items()
        if instrument.status == "trading" or (instrument.status == "halted" and symbol in recording)
    ]
    matches = [symbol for symbol in listed if fnmatchcase(symbol, pattern)]
    matches = matches or [symbol for symbol in listed if fnmatchcase(symbol.lower(), pattern.lower())]
    if not matches:
        raise UsageError(f"the pattern {wanted!r} matches no symbol that is trading.")
    return matches


def _streams(settings: VenueSettings, symbol: str) -> Iterator[StreamId]:
    for channel in settings.channels:
        for period in settings.candle_periods if channel == "candles" else [""]:
            yield StreamId(symbol, channel, period)


def _check_carried(collector: Collector, instrument: Instrument) -> None:
    """A kind of instrument may lack some of the venue's channels, which is no mistake unless nothing is left."""
    streams = list(_streams(collector.settings, instrument.symbol))
    lacking = [s for s in streams if not (collector.topics(s, instrument) or collector.polls(s, instrument))]
    if periods := [stream.period for stream in lacking if stream.period]:
        raise UsageError(f"the venue has no {' or '.join(periods)} candles of {instrument.symbol}.")
    if lacking == streams:
        raise UsageError(f"the venue has no {' or '.join(collector.settings.channels)} of {instrument.symbol}.")


def _within_limits(collector: Collector, polls: list[Poll]) -> list[Poll]:
    """Slows the polls that together would overspend a limit, all by one factor."""
    for rate in collector.rates:
        demand = sum(rate.cost(poll.request) / poll.interval for poll in polls)
        if (factor := demand * rate.seconds / (rate.weight * POLL_SHARE)) > 1:
            factor = math.ceil(factor * 10) / 10
            message = "polling more slowly than configured, to stay inside the venue's rate limit"
            log.warning(message, venue=collector.settings.name, times_slower=factor)
            polls = [Poll(request, interval * (factor if rate.cost(request) else 1)) for request, interval in polls]
    return polls


def _topics(collector: Collector, instrument: Instrument) -> set[Topic]:
    streams = _streams(collector.settings, instrument.symbol)
    return {topic for stream in streams for topic in collector.topics(stream, instrument)}


def _by_route(topics: set[Topic]) -> Collection[int]:
    return Counter(topic.route for topic in topics).values()


def _beyond_limits(collector: Collector, needs: Mapping[str, set[Topic]]) -> list[str]:
    """The symbols from the first that finds no room."""
    taken: set[Topic] = set()
    for index, topics in enumerate(needs.values()):
        taken |= topics
        if not _fits(collector, _by_route(taken)):
            return list(needs)[index:]
    return []


def _fits(collector: Collector, topics_by_route: Collection[int]) -> bool:
    most, each = collector.sockets.most, collector.sockets.topics_each
    return not most or sum(-(-count // each) for count in topics_by_route) <= most


def _check_fit(collector: Collector, topics_by_route: Collection[int], bound: str = "") -> None:
    most, each = collector.sockets.most, collector.sockets.topics_each
    if not _fits(collector, topics_by_route):
        raise UsageError(
            f"venues.{collector.settings.name}: these symbols, channels and candle_periods need "
            f"{bound}{sum(topics_by_route)} subscriptions, and the venue allows {most * each} "
            f"({most} connections of {each}). Record fewer of them."
        )
